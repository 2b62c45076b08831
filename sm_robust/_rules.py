"""The rules that say what kind of outlier a model should withstand."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from . import _checks

_DEFAULT_RADIUS = 0.1


def _share(value: Any, name: str, interval: str) -> float:
    """Check a number against an interval written like "[0, 1)"."""
    value = _checks.real(value, name)
    low, high = (float(end) for end in interval[1:-1].split(","))
    above = value >= low if interval[0] == "[" else value > low
    below = value <= high if interval[-1] == "]" else value < high
    if not (above and below):
        raise ValueError(f"`{name}` must lie in {interval}, not at {value}.")
    return value


def _weight_matrix(value: Any) -> tuple[tuple[float, ...], ...]:
    matrix = np.atleast_2d(_checks.finite_array(value, "norm"))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.any():
        raise ValueError(
            "`norm` must be 'mahalanobis', 'euclidean' or a square, nonzero weight "
            f"matrix; this one has shape {matrix.shape}."
        )
    _checks.covariance(matrix, "norm")
    return tuple(tuple(row) for row in matrix.tolist())


class Rule:
    """What all rules share."""

    def __repr__(self) -> str:
        given = (
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields(self)  # type: ignore[arg-type]
            if getattr(self, field.name) != field.default
        )
        return f"{type(self).__name__}({', '.join(given)})"


@dataclass(frozen=True, repr=False)
class ClippingRule(Rule):
    """The arguments of both rLS rules."""

    radius: float | None = None
    efficiency: float | None = None
    b: float | None = None
    norm: Any = "mahalanobis"
    calibration: str = "stepwise"
    per_channel: bool = False

    def __post_init__(self) -> None:
        ranges = {"radius": "[0, 1)", "efficiency": "(0, 1]", "b": "(0, inf]"}
        given = [name for name in ranges if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(
                f"`{given[0]}` and `{given[1]}` each set the clipping height. Give "
                "only one of `radius`, `efficiency` and `b`."
            )
        name = given[0] if given else "radius"
        value = getattr(self, name) if given else _DEFAULT_RADIUS
        object.__setattr__(self, name, _share(value, name, ranges[name]))
        if isinstance(self.norm, str):
            _checks.choice(self.norm, "norm", ("mahalanobis", "euclidean"))
        else:
            object.__setattr__(self, "norm", _weight_matrix(self.norm))
        _checks.choice(self.calibration, "calibration", ("stepwise", "steady"))
        if not isinstance(self.per_channel, bool | np.bool_):
            raise TypeError(
                f"`per_channel` must be True or False, not {self.per_channel!r}."
            )


@dataclass(frozen=True, repr=False)
class AO(ClippingRule):
    """Withstand spikes (additive outliers) with the rLS.AO filter.

    The Kalman correction is shortened whenever its norm exceeds a clipping height, so
    no observation moves the state by more than that. The price is that a true level
    shift is followed slowly; `Hybrid` handles both.

    Parameters
    ----------
    radius : float, optional
        The share of outliers to guard against, in [0, 1). It gives the height that
        minimises the worst mean squared error. The default, 0.1, applies when neither
        `efficiency` nor `b` is given.
    efficiency : float, optional
        The classical filter's mean squared error over this filter's, for one step on
        clean data, in (0, 1]. Low values cannot be reached in every model.
    b : float, optional
        The clipping height itself, in the chosen norm. Infinity gives the classical
        filter and the Gaussian likelihood.
    norm : {"mahalanobis", "euclidean"} or array_like, default "mahalanobis"
        How the correction x is measured. The default is free of units. A weight
        matrix D, with one row per state, gives sqrt(x' D x).
    calibration : {"stepwise", "steady"}, default "stepwise"
        Whether the height follows each step's covariances or is fixed at their limit.
    per_channel : bool, default False
        Clip each channel's share by itself, so that one bad channel does not silence
        the others. `weights` then has one column per channel.

    Examples
    --------
    >>> AO(efficiency=0.95, norm="euclidean")
    AO(efficiency=0.95, norm='euclidean')
    """


@dataclass(frozen=True, repr=False)
class IO(ClippingRule):
    """Follow level shifts (innovation outliers) with the rLS.IO filter.

    The estimated observation error is clipped, and the rest of a large innovation goes
    into the state. The price is that spikes are followed too; `Hybrid` handles both.

    Parameters
    ----------
    radius : float, optional
        As in `AO`; 0.1 by default.
    efficiency : float, optional
        As in `AO`.
    b : float, optional
        As in `AO`.
    norm : {"mahalanobis", "euclidean"} or array_like, default "mahalanobis"
        As in `AO`, but a weight matrix has one row per channel.
    calibration : {"stepwise", "steady"}, default "stepwise"
        As in `AO`.
    per_channel : bool, default False
        As in `AO`.
    smoother : {"tracking", "rts"}, default "tracking"
        "tracking" lets the state jump at clipped steps, so jumps stay jumps. "rts" is
        the classical backward pass over the robust filter, which spreads them.
    """

    smoother: str = "tracking"

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.choice(self.smoother, "smoother", ("tracking", "rts"))


@dataclass(frozen=True, repr=False)
class Hybrid(Rule):
    """Withstand spikes and follow level shifts at once.

    Each step is clean, a spike or a shift. The filter keeps the likeliest histories
    and averages over them; later observations decide between the kinds.

    Parameters
    ----------
    ao_rate : float, optional
        The prior share of steps with a spike, in [0, 0.5). Zero rules spikes out. By
        default the filter learns it as it goes, starting from 0.05.
    io_rate : float, optional
        The same for shifts.
    """

    ao_rate: float | None = None
    io_rate: float | None = None
    volatility: str = "learned"

    def __post_init__(self) -> None:
        _checks.choice(self.volatility, "volatility", ("learned", "constant"))
        for name in ("ao_rate", "io_rate"):
            if getattr(self, name) is not None:
                rate = _share(getattr(self, name), name, "[0, 0.5)")
                object.__setattr__(self, name, rate)


DEFAULT = AO()


def checked(rule: Any) -> Rule | None:
    """Return `rule` if it is a valid value of the `robust` argument."""
    if rule is None or isinstance(rule, AO | IO | Hybrid):
        return rule
    raise TypeError(
        "`robust` must be a rule such as AO(), IO() or Hybrid(), or None for the "
        f"classical filter, not {rule!r}."
    )


def is_classical(rule: Rule | None) -> bool:
    """Whether the rule leaves the Kalman filter as it is."""
    if isinstance(rule, ClippingRule):
        return rule.b == math.inf or rule.radius == 0 or rule.efficiency == 1
    if isinstance(rule, Hybrid):
        return rule.ao_rate == 0 and rule.io_rate == 0
    return True
