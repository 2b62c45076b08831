"""The median filters: their arguments, their windows and their output."""

import bisect
import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from . import _checks
from ._arrays import Array
from ._core.adore import adaptive_lines
from ._core.median import moving_lines, moving_medians, row_medians

# Differences of values, and their products with a width, stay finite below this.
_LARGEST = 1e290

# The widths at which robfilter's simulated 10% critical value rises by one, from 2.
_SIMULATED_STEPS = (16, 32, 56, 102)


def repeated_median(
    y: ArrayLike,
    width: int,
    online: bool = False,
    *,
    min_valid: int = 2,
    extrapolate: bool = True,
) -> pd.DataFrame:
    """Fit a repeated median line to a moving window.

    It follows linear trends and ignores spikes in just under half the window, but
    blurs level shifts. It looks ``width // 2`` steps ahead unless `online` is set.

    Parameters
    ----------
    y : array_like
        One equally spaced series, with NaN for missing values.
    width : int
        The window's length: at least 3, and odd unless `online` is set.
    online : bool, default False
        End each window at the time estimated, instead of centring it there.
    min_valid : int, default 2
        A window with fewer values present gives NaN. A line always needs two.
    extrapolate : bool, default True
        Continue the first and last lines over the edges, which are otherwise NaN.
        Even with `online`, the first ``width - 1`` rows then look ahead.

    Returns
    -------
    DataFrame
        The columns ``level`` and ``slope`` (per step), on the index of `y`.

    Examples
    --------
    >>> repeated_median([0, 1, 50, 3, 4], 5)["level"].tolist()
    [0.0, 1.0, 2.0, 3.0, 4.0]
    """
    values, index = _series(y)
    online = _checks.flag(online, "online")
    width = _width(width, len(values), least=3, centred=not online)
    min_valid = _min_valid(min_valid, width, "the window")
    extrapolate = _checks.flag(extrapolate, "extrapolate")
    ahead = 0 if online else width // 2
    behind = width - 1 - ahead
    level, slope = moving_lines(values, -behind, ahead, 0, min_valid)
    if extrapolate:
        first, last = behind, len(values) - 1 - ahead
        _extend(level, first, slope[first], last, slope[last])
        _extend(slope, first, 0.0, last, 0.0)
    return pd.DataFrame({"level": level, "slope": slope}, index=index)


def prmh(
    y: ArrayLike, width: int, *, min_valid: int = 2, extrapolate: bool = True
) -> pd.DataFrame:
    """Apply the predictive repeated median hybrid filter.

    The level is the median of three values: the observation, and its predictions
    by repeated median lines through the half-windows before and after it. This
    keeps trends, shifts and turning points. It looks ``width // 2`` steps ahead.

    Parameters
    ----------
    y : array_like
        One equally spaced series, with NaN for missing values.
    width : int
        The centred window's length: odd and at least 5.
    min_valid : int, default 2
        A half-window with fewer values present is left out of the median.
    extrapolate : bool, default True
        Fill the edges, otherwise NaN, along the outermost half-windows' slopes.

    Returns
    -------
    DataFrame
        The column ``level``, on the index of `y`.
    """
    values, index = _series(y)
    half = _width(width, len(values), least=5, centred=True) // 2
    min_valid = _min_valid(min_valid, half, "a half-window")
    extrapolate = _checks.flag(extrapolate, "extrapolate")
    before, slope_before = moving_lines(values, -half, -1, half, min_valid)
    after, slope_after = moving_lines(values, 1, half, half, min_valid)
    level = row_medians(np.column_stack([before, values, after]))
    level[:half] = level[-half:] = np.nan
    if extrapolate:
        last = len(values) - 1 - half
        _extend(level, half, slope_before[half], last, slope_after[last])
    return pd.DataFrame({"level": level}, index=index)


def mmh(
    y: ArrayLike, width: int, *, min_valid: int = 2, extrapolate: bool = True
) -> pd.DataFrame:
    """Apply the median hybrid filter built from three medians.

    The level is the median of the medians of the whole window and of the halves
    before and after its centre. This keeps shifts sharp, but flattens turning
    points. It looks ``width // 2`` steps ahead.

    Parameters
    ----------
    y : array_like
        One equally spaced series, with NaN for missing values.
    width : int
        The centred window's length: odd and at least 3.
    min_valid : int, default 2
        A window or half-window with fewer values present is left out.
    extrapolate : bool, default True
        Repeat the first and last levels over the edges, which are otherwise NaN.

    Returns
    -------
    DataFrame
        The column ``level``, on the index of `y`.
    """
    values, index = _series(y)
    half = _width(width, len(values), least=3, centred=True) // 2
    min_valid = _min_valid(min_valid, half, "a half-window")
    extrapolate = _checks.flag(extrapolate, "extrapolate")
    windows = [(-half, -1), (-half, half), (1, half)]
    medians = [moving_medians(values, *ends, half, min_valid) for ends in windows]
    level = row_medians(np.column_stack(medians))
    if extrapolate:
        _extend(level, half, 0.0, len(values) - 1 - half, 0.0)
    return pd.DataFrame({"level": level}, index=index)


def adore(
    y: ArrayLike,
    *,
    min_width: int = 10,
    max_width: int = 200,
    n_test: int = 15,
    alpha: float = 0.1,
    min_valid: int = 5,
    search: str = "geometric",
    restrict: str = "recent",
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Apply the adaptive online repeated median filter, ADORE.

    The window ends at the time estimated and grows by one each step. It shrinks
    when too many of its latest residuals share a sign. The filter never looks
    ahead, except to fill the start when `extrapolate` is set.

    Parameters
    ----------
    y : array_like
        One equally spaced series, with NaN for missing values.
    min_width, max_width : int, default 10 and 200
        The limits of the window's length, at least 5. The time a step takes grows
        with the square of the length.
    n_test : int, default 15
        How many of the latest residuals are tested; never over half the window.
    alpha : float, default 0.1
        The level of the sign test. Larger values give shorter windows.
    min_valid : int, default 5
        The estimate is NaN if fewer of the tested values are present (or, when
        fewer than this are tested, if any is missing).
    search : {"geometric", "linear"}
        Shrink a rejected window in doubling steps and then bisect, or one by one.
    restrict : {"recent", "window", "none"}
        Keep the level within the range of the tested values, or of the whole
        window, or leave it free. This stops the line overshooting after a shift.
    extrapolate : bool, default False
        Continue the first line back over the start, which is otherwise NaN.

    Returns
    -------
    DataFrame
        The columns ``level``, ``slope`` (per step) and ``width``, on the index of
        `y`. ``width`` is NaN before the first window.

    Notes
    -----
    With the default `n_test` and `alpha`, widths 11 to 200 use the simulated
    critical values of R's robfilter. Other tests use hypergeometric quantiles, so
    robfilter may choose other widths there. A residual counts as zero when it is
    within rounding error of the data; robfilter's fixed bound of 2**-26 would make
    the widths depend on the data's units.
    """
    values, index = _series(y)
    min_width = _checks.count(min_width, "min_width", 5)
    max_width = _checks.count(max_width, "max_width", min_width)
    _fits(min_width, "min_width", len(values))
    n_test = _checks.count(n_test, "n_test", 2)
    if not 0 < _checks.real(alpha, "alpha") < 1:
        raise ValueError(
            f"`alpha` must lie strictly between 0 and 1, not {alpha}. Write 10% as 0.1."
        )
    min_valid = min(_checks.count(min_valid, "min_valid"), len(values))
    _checks.choice(search, "search", ("geometric", "linear"))
    _checks.choice(restrict, "restrict", ("recent", "window", "none"))
    extrapolate = _checks.flag(extrapolate, "extrapolate")
    tested = [min(n_test, n // 2) for n in range(min(max_width, len(values)) + 1)]
    critical = [_critical_value(n, k, alpha) for n, k in enumerate(tested)]
    flags = search == "geometric", restrict == "recent", restrict == "window"
    tests = np.array(tested, np.intp), np.array(critical, np.intp)
    level, slope, width = adaptive_lines(values, min_width, *flags, *tests, min_valid)
    if extrapolate:
        first = int(np.argmax(~np.isnan(level)))
        _extend(level, first, slope[first], len(values) - 1, 0.0)
        slope[:first] = slope[first]
    return pd.DataFrame({"level": level, "slope": slope, "width": width}, index=index)


def _critical_value(width: int, tested: int, alpha: float) -> int:
    """Return the largest acceptable imbalance among `tested` residual signs."""
    if alpha == 0.1 and 11 <= width <= 200 and tested == min(15, width // 2):
        return 2 + bisect.bisect(_SIMULATED_STEPS, width)
    # Integers keep a tail that equals alpha / 2 from falling to either side.
    half = width // 2
    total, tail = math.comb(2 * half, tested), 0
    for positive in range(tested, 0, -1):
        tail += math.comb(half, positive) * math.comb(half, tested - positive)
        if tail / total > alpha / 2:
            return 2 * positive - tested
    return 0


def _extend(values: Array, first: int, left: float, last: int, right: float) -> None:
    """Overwrite what lies outside `first`..`last` with lines of the given slopes."""
    values[:first] = values[first] + left * np.arange(-first, 0)
    values[last + 1 :] = values[last] + right * np.arange(1, len(values) - last)


def _series(y: ArrayLike) -> tuple[Array, pd.Index | None]:
    values = np.array(_checks.observations(y, "y"), order="C")
    if values.size != len(values):
        raise ValueError(
            f"`y` has {values.shape[1]} columns, but the median filters take one "
            "series. Filter each column on its own."
        )
    if (np.abs(values) > _LARGEST).any():
        raise ValueError(
            f"`y` holds values beyond {_LARGEST:g}, whose slopes would overflow. "
            "Rescale it, or replace them with NaN if they stand for missing values."
        )
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    return values.ravel(), index


def _width(width: object, nobs: int, *, least: int, centred: bool) -> int:
    length = _checks.count(width, "width", least)
    if centred and length % 2 == 0:
        raise ValueError(
            f"`width` must be odd for the window to have a centre, not {length}. "
            f"Use {length - 1} or {length + 1}."
        )
    _fits(length, "width", nobs)
    return length


def _fits(width: int, name: str, nobs: int) -> None:
    if width > nobs:
        raise ValueError(
            f"`{name}` is {width}, but `y` has only {nobs} values. Use a shorter "
            "window or a longer series."
        )


def _min_valid(min_valid: object, size: int, where: str) -> int:
    least = _checks.count(min_valid, "min_valid")
    if least > size:
        raise ValueError(
            f"`min_valid` is {least}, but {where} holds only {size}. Lower "
            "`min_valid` or raise `width`."
        )
    return least
