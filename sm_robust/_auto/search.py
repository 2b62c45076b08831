"""Logs, differences and orders, for data whose events are known.

The tests and the stepwise search follow Hyndman and Khandakar (2008).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from statsmodels.tsa.seasonal import STL

from .._arrays import TINY, Array
from . import arma
from .arma import Fit, Orders

# Seasons that explain more than this share are differenced: the limit of R's `nsdiffs`.
_STRONG = 0.64

# The KPSS statistic's critical value at 5%.
_KPSS = 0.463

# Logs must win by this much AICc. They turn a drift into exponential growth, and on M3's
# quarterly series they forecast worse where they won by less.
MARGIN = 10.0

# What each lag costs beyond AICc's 2, which brings it near BIC's penalty at usual lengths.
# The best of many fits is flattered; on the same series 2 did better than 0 and 1.
SURCHARGE = 2.0

# Rounding: noise below this share of the data's size, and of a column this much left.
ROUNDING, _DEPENDENT = 1e-10, 1e-8

# Fewer values than this, beyond one for each regressor, cannot tell an outlier, a mean of
# zero or a second difference.
FEWEST = 12

# In this many values or fewer, the KPSS test misses even a plain trend.
_BLIND = 5

# From one model to its neighbours, in (p, q, P, Q).
_STEPS = np.vstack([np.eye(4, dtype=int), [1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, -1]])
_MOVES = [sign * step for step in _STEPS for sign in (-1, 1)]


class Form(NamedTuple):
    """What is done to the data before an ARMA model is fitted."""

    log: bool
    d: int
    D: int


def _independent(columns: Array, given: Array) -> Array:
    """The positions of columns that add to the independent ones `given`."""
    if not columns.size:
        return np.empty(0, int)
    rest = columns / np.maximum(linalg.norm(columns, axis=0), TINY)
    rest -= given @ np.linalg.lstsq(given, rest, rcond=None)[0]
    R, order = linalg.qr(rest, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT)])


def _wanders(x: Array) -> bool:
    """Whether the KPSS test rejects a constant level."""
    x, lags = x - x.mean(), int(3 * np.sqrt(len(x)) / 13)
    sums = np.convolve(x, np.ones(lags + 1))  # Their squares give Bartlett's weights.
    return np.sum(x.cumsum() ** 2) > _KPSS * len(x) * (sums @ sums) / (lags + 1)


class Search:
    """The fits of one series, each made once.

    `y` has NaN at its gaps and spikes; `jumps` has a column for each other event.
    """

    def __init__(self, y: Array, jumps: Array, exog: Array, period: int) -> None:
        self.period, self.seen = period, ~np.isnan(y)
        self.y = np.where(self.seen, y, np.nanmedian(y))
        gaps = np.arange(len(y))[:, None] == np.flatnonzero(~self.seen)
        self.jumps, self.events = jumps, np.hstack([jumps, gaps])
        self.exog, self.dof = exog, int(self.seen.sum()) - exog.shape[1]
        self.fits: dict[tuple[Form, Orders], Fit] = {}
        self._tables: dict[Form, tuple[Array, Array, Array]] = {}

    def _data(self, log: bool) -> Array:
        return np.log(self.y) if log else self.y

    def _floor(self, log: bool) -> float:
        """The variance of rounding errors."""
        return (ROUNDING * (1.0 if log else np.abs(self.y).max() or 1.0)) ** 2

    def _table(self, form: Form) -> tuple[Array, Array, Array]:
        """The differenced columns, and which events and regressors are among them."""
        if form not in self._tables:
            events, exog, y = (
                arma.differenced(x, form.d, form.D, self.period)
                for x in (self.events, self.exog, self._data(form.log))
            )
            first = _independent(events, events[:, :0])
            second = _independent(exog, events[:, first])
            table = np.column_stack([events[:, first], exog[:, second], y])
            self._tables[form] = table, first, second
        return self._tables[form]

    def aicc(self, form: Form, orders: Orders) -> float:
        """Of the data in their own units, so comparable with and without logs."""
        if (form, orders) not in self.fits:
            table, events, _ = self._table(form)
            floor = self._floor(form.log)
            fit = arma.fit(table, len(events), orders, self.period, floor)
            if form.log:
                lost = len(self.y) - len(table)
                slope = np.log(self.y[lost:][self.seen[lost:]]).mean()
                jacobian = 2 * slope * (len(table) - len(events))
                fit = fit._replace(aicc=fit.aicc + jacobian)
            self.fits[form, orders] = fit
        return self.fits[form, orders].aicc

    def is_exact(self, form: Form, orders: Orders) -> bool:
        """Whether the model leaves no noise."""
        self.aicc(form, orders)
        return self.fits[form, orders].variance <= self._floor(form.log)

    def regressors(self, form: Form) -> Array:
        """Those that these differences leave something of."""
        return self.exog[:, self._table(form)[2]]

    def slopes(self, form: Form, orders: Orders) -> tuple[Array, Array]:
        """The coefficients of all events and all regressors."""
        (_, first, second), fitted = self._table(form), self.fits[form, orders].slopes
        events, exog = np.zeros(self.events.shape[1]), np.zeros(self.exog.shape[1])
        ends = np.cumsum([len(first), len(second)])
        events[first], exog[second], _ = np.split(fitted, ends)
        return events, exog

    def prefers_logs(self, form: Form, orders: Orders, margin: float) -> bool:
        plain, logged = (self.aicc(form._replace(log=x), orders) for x in (False, True))
        return bool(logged + margin < plain) and not self.is_exact(form, orders)

    def differences(self, form: Form, orders: Orders, d: Any, D: Any) -> Form:
        """Those not given, from the data less what the given model puts down to others."""
        x, noise = self._data(form.log), np.sqrt(self._floor(form.log))
        if np.isfinite(self.aicc(form, orders)):
            events, exog = self.slopes(form, orders)
            x = x - self.events @ events - self.exog @ exog
        if D is None:
            parts = STL(x, self.period, seasonal=11, seasonal_deg=0).fit()
            whole = np.var(parts.seasonal + parts.resid)
            D = int(np.var(parts.resid) + noise**2 < (1 - _STRONG) * whole)
        if d is None:
            d, x = 0, arma.differenced(x, 0, D, self.period)
            steps, most = np.diff(x), 2 if self.dof >= FEWEST else 1
            if not D and len(x) <= _BLIND and (steps * steps[0] > noise**2).all():
                d = 1
            while d < most - D and x.std() > noise and _wanders(x):
                d, x = d + 1, np.diff(x)
        return Form(form.log, d, D)

    def ranked(self, form: Form, most: list[int]) -> dict[Orders, float]:
        """The scores met in stepping to a better neighbour while any is, best first."""
        table, tried = self._table(form)[0], {}

        def score(orders: Orders) -> float:
            tried[orders] = self.aicc(form, orders) + SURCHARGE * sum(orders[:4])
            return tried[orders]

        # No constant that would bend the trend, or that the regressors hold already.
        ones = np.ones((len(table), 1))
        constant = form.d + form.D < 2 and len(_independent(ones, table[:, :-1])) > 0
        # AICc's correction for a short series would drop its mean, and forecast zero.
        is_optional = constant and (form.d + form.D > 0 or self.dof >= FEWEST)
        starts = np.minimum([[0, 0, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1]], most).tolist()
        first = [Orders._make([*x, constant]) for x in starts]
        here: Orders | None = min(first, key=score)
        while here is not None:
            least = score(here)
            near = [here._replace(constant=not here.constant)] * is_optional + [
                Orders._make([*x.tolist(), here.constant])
                for x in np.add(here[:4], _MOVES)
                if (x >= 0).all() and (x <= most).all()
            ]
            here = next((x for x in near if score(x) < least), None)
        return {x: tried[x] for x in sorted(tried, key=score) if np.isfinite(tried[x])}

    def params(self, form: Form, orders: Orders) -> Array:
        """A fit's estimates, as SARIMAX's parameters."""
        return self.fits[form, orders].params(orders, self.slopes(form, orders)[1])
