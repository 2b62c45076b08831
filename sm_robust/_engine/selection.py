"""Choosing the dummies of events by a penalised likelihood.

The cost of a choice is its sum of squared innovations plus a price for each dummy, and
each must be worth its price by itself. Dummies are added, dropped and exchanged for as
long as the cost falls.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._arrays import Array
from .regression import Fit, Regression

#: An event must have this score. Clean normal data then give well under one in a thousand
#: observations.
THRESHOLD = 4.0

#: A smaller change of the cost, in units of the noise's variance, is a tie.
TIE = 0.01

# Bad readings come in runs, so a spike that repeats the one before it pays only this, and
# their squared difference in standard errors. Up to about six then cost less than a shift
# and its reversal. The second pays most, or a temporary change would often pass for a pair.
_SECOND, _LATER = 10.0, 2.0

#: The longest run that is tried in place of other events.
RUN = 8

# The most additions that are tried on the strength of one outlook.
_BATCH = 32

# The dummies that leave, and those that join.
_Move = tuple[tuple[int, ...], tuple[int, ...]]

# What each dummy of a fit pays, at a scale of 1.
_Bill = dict[int, float]


class Selection:
    """The search. `price` and `channel` have one entry per step and event.

    An infinite price rules a dummy out. `channel` is the one that feels it most, and
    `scale` each step's factor on the noise's variances.
    """

    def __init__(
        self, regression: Regression, price: Array, channel: Array, scale: Array, p: int
    ) -> None:
        self.regression, self._p, self._width = regression, p, price.shape[1]
        self._scale, self._plain = np.repeat(scale, self._width), price.ravel()
        self._price, self._channel = self._plain * self._scale, channel.ravel()
        self._tie = TIE * scale.min()

    def best(self, start: Iterable[int]) -> Fit:
        """The fit that no move improves, from these dummies on."""
        fit, paid = self.pruned(start)
        tried: set[_Move] = set()
        visited = {frozenset(paid)}
        while True:
            before = fit
            for move, promising in self._moves(fit):
                leaving, joining = move
                if (move in tried and not promising) or not paid.keys() >= set(leaving):
                    continue
                tried.add(move)
                staying = [k for k in paid if k not in leaving and k not in joining]
                trial, due = self.pruned([*joining, *staying])
                gain = fit.squares - trial.squares - self._dearer(paid, due, move)
                if gain > self._tie and frozenset(due) not in visited:
                    fit, paid = trial, due
                    visited.add(frozenset(due))
            if fit is before:
                return fit

    def uncancelled(self, fit: Fit) -> Fit:
        """The fit with a jump one step later wherever a spike all but hides its first step.

        The two choices fit alike, and this one needs the smaller events.
        """
        for jump in fit.dummies[fit.dummies % self._width >= self._p].tolist():
            sizes = dict(zip(fit.dummies.tolist(), fit.effect.tolist(), strict=True))
            spike = jump - jump % self._width + int(self._channel[jump])
            later = jump + self._width
            if spike not in sizes or jump not in sizes or later >= len(self._price):
                continue
            if not np.isfinite(self._price[later]):
                continue
            trial = self.regression.fit(later if k == jump else k for k in sizes)
            own = np.abs(trial.effect[trial.dummies == spike]).sum()
            if trial.squares < fit.squares + self._tie and own < abs(sizes[spike]):
                fit = self.pruned(trial.dummies)[0]
        return fit

    def _dearer(self, paid: _Bill, due: _Bill, move: _Move) -> float:
        """A move's dummies are priced at one scale: a calmer date is no reason to move."""
        own = move[0] + move[1]
        return sum(
            (due.get(k, 0.0) - paid.get(k, 0.0))
            * self._scale[own[0] if k in own else k]
            for k in {k for k, _ in paid.items() ^ due.items()}
        )

    def pruned(self, dummies: Iterable[int]) -> tuple[Fit, _Bill]:
        """The fit without the dummies that are not worth their price."""
        fit = self.regression.fit(k for k in dummies if self._price[k] < np.inf)
        price = self._price[fit.dummies]
        effect, cov, kept = fit.effect, fit.cov, np.ones(len(price), dtype=bool)
        while kept.any():
            worth = np.where(kept, effect**2 / (cov.diagonal() * price), np.inf)
            k = worth.argmin()
            if not worth[k] < 1:
                break
            slope, kept[k] = cov[k] / cov[k, k], False
            effect, cov = effect - slope * effect[k], cov - np.outer(slope, cov[k])
        if not kept.all():
            return self.pruned(fit.dummies[kept])
        return fit, self._bill(fit)

    def _bill(self, fit: Fit) -> _Bill:
        places = {k: i for i, k in enumerate(fit.dummies.tolist())}
        bill, cov = (
            dict(zip(places, self._plain[fit.dummies].tolist(), strict=True)),
            fit.cov,
        )
        for k, i in places.items():
            j = places.get(k - self._width)
            if j is not None and k % self._width < self._p:
                spread = (cov[i, i] + cov[j, j] - 2 * cov[i, j]) * self._scale[k]
                due = _LATER if k - 2 * self._width in places else _SECOND
                bill[k] = min(
                    bill[k], due + (fit.effect[i] - fit.effect[j]) ** 2 / spread
                )
        return bill

    def _moves(self, fit: Fit) -> Iterator[tuple[_Move, bool]]:
        """Moves worth a trial, and whether each lowers the cost even if no other leaves."""
        outlook, own = self.regression.outlook(fit), self._price[fit.dummies]
        price = self._plain.copy()
        price[fit.dummies] = np.inf
        if len(own):
            gains = outlook.exchanges(fit) - price * self._scale[fit.dummies, None]
            gains[np.isnan(gains)] = -np.inf
            rivals = gains.argmax(axis=1)
            gain = gains[np.arange(len(own)), rivals] + own
            # An exchange that loses less than a price pays if it frees another dummy.
            for i in np.argsort(-gain)[: np.count_nonzero(gain > -own)]:
                yield ((int(fit.dummies[i]),), (int(rivals[i]),)), gain[i] > self._tie
        for move in self._runs(sorted(fit.dummies.tolist())):
            yield move, False
        for dummy in self._additions(outlook.scores() ** 2 - price * self._scale):
            yield ((), (dummy,)), True

    def _additions(self, gain: Array) -> list[int]:
        """The best, and those near it in gain that top the steps on either side."""
        top, width = gain.max(), self._width
        if not top > self._tie:
            return []
        # Rounding must not choose between dummies that explain the same.
        gain = np.round(gain / top, 7)
        peak = gain > 0.25
        peak[width:] &= gain[width:] > gain[:-width]
        peak[:-width] &= gain[:-width] >= gain[width:]
        found = np.flatnonzero(peak)
        return found[np.argsort(-gain[found], kind="stable")[:_BATCH]].tolist()

    def _runs(self, inside: list[int]) -> Iterator[_Move]:
        """A run of spikes in place of the jumps from one event of a channel to another."""
        width, channel = self._width, self._channel[inside].tolist()
        for i, first in enumerate(inside):
            start, jumps = first // width, []
            for last, own in zip(inside[i:], channel[i:], strict=True):
                step, event = divmod(last, width)
                if step > start + RUN:
                    break
                if own != channel[i]:
                    continue
                jumps += [last] * (event >= self._p)
                # A run ends before a jump that undoes it, or with a spike.
                stop = start + 2 if last == first else step + (event < self._p)
                run = range(start * width + own, stop * width, width)
                if jumps and len(run) > 1 and stop * width <= len(self._price):
                    yield tuple(jumps), tuple(run)
