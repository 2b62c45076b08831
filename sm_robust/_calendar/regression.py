"""Choosing and estimating the calendar of weekly and finer data, by Student t regression.

Both sides first pass the filter (1 - L) / (1 - 0.9 L), which takes out a wandering level and
leaves errors that are nearly white. The constants were set on daily, weekly and hourly series.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal

from .._arrays import QUARTILE, TINY, Array
from .._estimation.despiking import despiked
from .terms import YEAR, Calendar, Term, terms_of

_POLE, _TAILS, _REWEIGHTINGS = 0.9, 4.0, 4

# What a term must take off the sum of squared standardised errors. Of the many days around
# holidays some would pass by chance, so those need more.
_PENALTY, _OF_ONE = 3.0, 6.0

# Seasons need this many cycles of data.
_CYCLES = 1.5

# The last rows are used, up to this many cells.
_MOST_CELLS = 20_000_000

# Relatively: the ridge that keeps redundant terms out, and the least noise.
_RIDGE, _ROUNDING = 1e-8, 1e-9

# A value further than this many ranges from the central 98% would ruin the first round, and
# so counts as missing.
_GROSS = 3.0


class _Fit(NamedTuple):
    beta: Array
    weights: Array
    sd: float
    y: Array  # whitened, and without its spikes

    @property
    def deviance(self) -> float:
        return (
            2 * len(self.y) * np.log(self.sd)
            - (_TAILS + 1) * np.log(self.weights).sum()
        )


def _whitened(x: Array) -> Array:
    return signal.lfilter([1], [1, -_POLE], np.diff(x, axis=0), axis=0)


def _root(gram: Array) -> Array:
    return linalg.cholesky(gram + np.diag(_RIDGE * gram.diagonal() + TINY), lower=True)


def _reweighted(raw: Array, X: Array, y: Array, last: _Fit | None = None) -> _Fit:
    """Student t regression on columns that are X once whitened, maybe from another fit.

    The filter would spread a spike over the next steps, so each round replaces them first.
    """
    weights, z = (last.weights, last.y) if last else (np.ones(len(X)), _whitened(y))
    inflation = np.sqrt(len(X) / max(len(X) - X.shape[1], 1))
    for _ in range(_REWEIGHTINGS):
        A = X * np.sqrt(weights)[:, None]
        beta = linalg.cho_solve((_root(A.T @ A), True), weights * z @ X)
        z = _whitened(raw @ beta + despiked(y - raw @ beta))
        errors = z - X @ beta
        sd = np.median(np.abs(errors)) / QUARTILE * inflation
        sd = max(sd, _ROUNDING * (np.abs(y).max() or 1.0))
        weights = (_TAILS + 1) / (_TAILS + (errors / sd) ** 2)
    return _Fit(beta, weights, sd, z)


def _chosen(gram: Array, moment: Array, families: Array) -> Array:
    """The first harmonics of each family, and then the holidays that pay their way."""
    kept = np.ones(len(moment), bool)
    for family in ("Saturday", "Sunday", "day", "year"):
        own = np.flatnonzero(families == family)
        order = np.append(np.flatnonzero(kept & (families != family)), own)
        z = linalg.solve_triangular(
            _root(gram[np.ix_(order, order)]), moment[order], lower=True
        )
        gains = np.append(0, (z[len(z) - len(own) :] ** 2 - _PENALTY).cumsum())
        gains[1:-1:2] = -np.inf  # A cosine goes with its sine, which the last may lack.
        kept[own[gains.argmax() :]] = False
    rows = np.flatnonzero(kept)
    cov = linalg.cho_solve((_root(gram[np.ix_(rows, rows)]), True), np.eye(len(rows)))
    beta, optional = cov @ moment[rows], families[rows] == "holiday"
    while optional.any():
        squares = np.where(optional, beta**2 / np.maximum(cov.diagonal(), TINY), np.inf)
        if squares[k := squares.argmin()] > _OF_ONE:
            break
        beta, cov = (
            beta - cov[k] * beta[k] / cov[k, k],
            cov - np.outer(cov[k], cov[k] / cov[k, k]),
        )
        optional[k] = kept[rows[k]] = False
    return kept


def _columns(dates: Any, source: Any, step: float) -> dict[Term, Array]:
    """The terms that vary at these dates, and whose cycles they cover."""
    span, found = (dates[-1] - dates[0]).days + 1, {}
    for term, make in terms_of(dates, source, step).items():
        cycle = {"year": YEAR, "day": 1}.get(term.family, 7)
        if span >= _CYCLES * cycle and np.ptp(x := 1.0 * make()) > _ROUNDING:
            found[term] = x
    return found


def estimated(
    y: Array, exog: Array, dates: Any, source: Any, step: float, log: bool | None
) -> tuple[Calendar, Array, bool]:
    """The calendar, the coefficients of `exog`, and whether both are for the logs.

    Unless `log` says, they are if those are likelier.
    """
    low, high = np.nanquantile(y, [0.01, 0.99], method="nearest")
    reach = _GROSS * (high - low) or np.inf
    rows = np.flatnonzero((low - reach <= y) & (y <= high + reach))
    rows = rows[-_MOST_CELLS // len(terms_of(dates[:1], source, step)) :]
    columns = _columns(dates[rows], source, step)
    # Without a constant one weekday is redundant, so the others are measured from it.
    week = [term for term in columns if term.family == "week"]
    terms = [term for term in columns if term not in week[:1]]
    raw = np.column_stack([*(columns[term] for term in terms), exog[rows], rows])
    families = np.array([term.family for term in terms] + [""] * (exog.shape[1] + 1))
    X, forms = _whitened(raw), [False, True][: 1 + (np.nanmin(y) > 0)]
    data = {
        x: np.log(y[rows]) if x else y[rows] for x in (forms if log is None else [log])
    }
    fits = {x: _reweighted(raw, X, own) for x, own in data.items()}
    log = min(fits, key=lambda x: fits[x].deviance + 2 * x * data[x][1:].sum())
    fit, beta = fits[log], np.zeros(len(families))
    A = X * (roots := np.sqrt(fit.weights) / fit.sd)[:, None]
    kept = _chosen(A.T @ A, roots * fit.y @ A, families)
    beta[kept] = _reweighted(raw[:, kept], X[:, kept], data[log], fit).beta
    found = {term: x for term, x in zip(terms, beta.tolist(), strict=False) if x}
    mean = np.mean([found.get(term, 0.0) for term in week] or 0.0)
    found |= {term: found.get(term, 0.0) - float(mean) for term in week}
    return Calendar(source, step, found), beta[len(terms) : -1], log
