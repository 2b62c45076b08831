"""When outliers strike, and what they do."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import Array
from .laws import as_law, draw


class Outliers:
    """One source of contamination, for the `ao` or `io` of `simulate`.

    Parameters
    ----------
    value : distribution, float, array_like or callable
        What an outlier brings: a draw from `Normal`, `Cauchy`,
        `MultivariateCauchy` or `Blocks`, or a constant. A function
        ``value(rng, shape)`` must return an array of that shape, which is
        (steps, runs, variables).
    rate : float, optional
        The probability of an outlier, independently at each step of each run.
    at : int or sequence of int, optional
        The steps, counted from 0, at which every run has an outlier. Give either
        this or `rate`.
    how : {"add", "replace", "noise"}
        ``"add"`` adds the value to the observation or state, as a spike or shift.
        ``"replace"`` substitutes it for the observation or state. ``"noise"``
        substitutes it for the observation error or state disturbance, which with
        a `Normal` value gives contaminated normal noise. The state disturbance
        has ``k_posdef`` entries, and none leads to step 0.
    variables : int or sequence of int, optional
        The positions of the entries affected. The default is all of them.

    Examples
    --------
    >>> from sm_robust.simulation import Cauchy, Normal
    >>> spikes = Outliers(Normal(cov=100), rate=0.05)
    >>> shift = Outliers(8, at=50, variables=0)
    >>> substitutes = Outliers(Cauchy(5, 1), rate=0.1, how="replace")
    """

    def __init__(
        self,
        value: Any,
        *,
        rate: float | None = None,
        at: ArrayLike | None = None,
        how: str = "add",
        variables: ArrayLike | None = None,
    ) -> None:
        if (rate is None) == (at is None):
            raise ValueError(
                "Give exactly one of `rate`, for outliers at random steps, and `at`, "
                "for outliers at chosen steps."
            )
        self._rate = 0.0 if rate is None else _checks.real(rate, "rate")
        if not 0 <= self._rate <= 1:
            raise ValueError(
                f"`rate` must lie in [0, 1], not {rate}. Write 10% as 0.1."
            )
        self._value = as_law(value, "value")
        self._at = None if at is None else _positions(at, "at")
        self._how = _checks.choice(how, "how", ("add", "replace", "noise"))
        self._variables = None
        if variables is not None:
            self._variables = _positions(variables, "variables")
            if not 0 < len(set(self._variables)) == len(self._variables):
                raise ValueError(
                    "`variables` is empty or repeats a position. List each affected "
                    "entry once, or leave it out to affect them all."
                )


class _Drawn(NamedTuple):
    how: str
    hit: Array
    variables: Array
    values: Array


class Contamination:
    """The outliers `name` of one equation, by step, run and value. Step 0 has no shock."""

    def __init__(
        self, sources: Any, name: str, rng: Generator, shape: tuple, k_noise: int
    ) -> None:
        nobs, runs, k_values = shape
        self._drawn: list[_Drawn] = []
        self.hit = np.zeros((nobs, runs), dtype=bool)
        self.replaced = np.zeros((nobs, runs), dtype=bool)
        for source in _sources(sources, name):
            noise = source._how == "noise"
            hit = _hits(source, name, rng, (nobs, runs), int(noise and name == "io"))
            variables = _variables(source, name, k_noise if noise else k_values)
            values = draw(source._value, "value", rng, (nobs, runs, len(variables)))
            self._drawn.append(_Drawn(source._how, hit, variables, values))
            self.hit |= hit
            if source._how == "replace":
                self.replaced |= hit

    def on_noise(self, t: int, noise: Array) -> Array:
        """Return step t's noise, (runs, variables), with its outliers."""
        return self._apply(t, noise, ("noise",))

    def on_values(self, t: int, values: Array) -> Array:
        """Return step t's states or observations with their outliers."""
        return self._apply(t, values, ("add", "replace"))

    def _apply(self, t: int, ideal: Array, kinds: tuple[str, ...]) -> Array:
        result = np.array(ideal, dtype=np.float64)
        for how, hit, variables, values in self._drawn:
            if how in kinds and hit[t].any():
                entries = np.ix_(hit[t], variables)
                base = result[entries] if how == "add" else 0.0
                result[entries] = base + values[t, hit[t]]
        return result


def _sources(value: Any, name: str) -> list[Outliers]:
    if value is None:
        return []
    sources = list(value) if isinstance(value, list | tuple) else [value]
    for source in sources:
        if not isinstance(source, Outliers):
            raise TypeError(
                f"`{name}` must be an Outliers or a list of them, not "
                f"{type(source).__name__}. For example: Outliers(Cauchy(), rate=0.1)."
            )
    return sources


def _hits(source: Any, name: str, rng: Generator, shape: tuple, first: int) -> Array:
    hit = np.zeros(shape, dtype=bool)
    if source._at is None:
        hit[first:] = rng.random(shape)[first:] < source._rate
        return hit
    if (source._at >= shape[0]).any():
        raise ValueError(
            f"`at` of `{name}` holds step {source._at.max()}, but the last step is "
            f"{shape[0] - 1}. Choose earlier steps or raise `nobs`."
        )
    if (source._at < first).any():
        raise ValueError(
            f"`at` of `{name}` holds step 0, but no disturbance leads to the initial "
            "state. Start at step 1, or use how='add'."
        )
    hit[source._at] = True
    return hit


def _variables(source: Outliers, name: str, width: int) -> Array:
    if source._variables is None:
        return np.arange(width)
    if source._variables.max() >= width:
        raise ValueError(
            f"`variables` of `{name}` holds position {source._variables.max()}, but "
            f"there are {width} entries. Use positions from 0 to {width - 1}."
        )
    return source._variables


def _positions(value: object, name: str) -> Array:
    items = value if np.iterable(value) and not isinstance(value, str) else [value]
    return np.array([_checks.count(item, name, 0) for item in items], dtype=np.int64)
