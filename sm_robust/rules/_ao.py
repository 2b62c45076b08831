"""rLS.AO, fitted by a heavy-tailed likelihood."""

from dataclasses import dataclass

from .._core.rls import SpikeFilter
from .._kalman.filter import Pass
from ._clipping import ClippingRule
from ._misfit import lagging


@dataclass(frozen=True, repr=False)
class AO(ClippingRule):
    """Withstand spikes (additive outliers) with the rLS.AO filter.

    The Kalman correction is shortened whenever its norm exceeds a clipping height, so
    no observation moves the state by more than that. The price is that a true level
    shift is followed slowly, and so is any large move of a persistent series without
    observation noise. It warns when it lags; `Hybrid` does not lag.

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

    _correction, _unit, _shares_gains = SpikeFilter, "state", True

    def _misfit(self, result: Pass, own: Pass) -> str | None:
        return lagging("rLS.AO", result, own)
