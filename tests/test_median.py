"""The median filters against R's robfilter and their defining formulas."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sm_robust._median import _critical_value
from sm_robust.median import adore, mmh, prmh, repeated_median

CASES = json.loads(
    (Path(__file__).parent / "reference" / "median_filters.json").read_text()
)
FILTERS = {
    "centred": partial(repeated_median, width=7),
    "online": partial(repeated_median, width=6, online=True),
    "prmh": partial(prmh, width=7),
    "mmh": partial(mmh, width=7),
    "adore": adore,
}
every_filter = pytest.mark.parametrize("run", FILTERS.values(), ids=FILTERS)
quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
# Small integers give the ties and exact fits that break selection and sign tests.
series = st.lists(
    st.integers(-9, 9).map(float) | st.floats(-100, 100, width=32) | st.just(np.nan),
    min_size=12,
    max_size=50,
).map(np.array)


def walk(nobs=120):
    rng = np.random.default_rng(0)
    return rng.normal(size=nobs).cumsum() + rng.normal(size=nobs)


def plain_line(window, target):
    x = np.flatnonzero(~np.isnan(window))
    if len(x) < 2:
        return np.nan, np.nan
    slope = np.median(
        [np.median([(window[i] - window[j]) / (i - j) for j in x if j != i]) for i in x]
    )
    return np.median(window[x] - slope * (x - target)), slope


def run_case(y, given):
    common = {"min_valid": given["minNonNAs"], "extrapolate": given["extrapolate"]}
    if given["task"] == "rm":
        return repeated_median(y, given["width"], given["online"], **common)
    if given["task"] == "hybrid":
        run = {"RM": repeated_median, "PRMH": prmh, "MMH": mmh}[given["method"]]
        return run(y, given["width"], **common)
    return adore(
        y,
        min_width=given["min_width"],
        max_width=given["max_width"],
        n_test=given["p_test"],
        alpha=given["sign_level"],
        search=given["width_search"],
        restrict=["none", "window", "recent"][given["rtr"]],
        **common,
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_matches_robfilter(case):
    result = run_case(case["inputs"]["y"], case["settings"])
    assert list(result) == list(case["outputs"])
    for name, expected in case["outputs"].items():
        assert_allclose(result[name], np.array(expected, float), rtol=0, atol=1e-9)


def test_adore_defaults_are_those_of_robfilter():
    (case,) = (case for case in CASES if case["name"] == "adore_long")
    y = case["inputs"]["y"]
    pd.testing.assert_frame_equal(adore(y), run_case(y, case["settings"]))


@quick
@given(series, st.integers(3, 12))
def test_online_line_follows_the_definition(y, width):
    result = repeated_median(y, width, online=True).to_numpy()[width - 1 :]
    windows = np.lib.stride_tricks.sliding_window_view(y, width)
    expected = [plain_line(window, width - 1) for window in windows]
    assert_allclose(result, expected, rtol=0, atol=1e-10)


@quick
@given(series)
def test_adore_reports_the_line_of_its_window(y):
    result = adore(y, min_width=6, max_width=20, min_valid=2, restrict="none")
    for t, (level, slope, width) in result.dropna().iterrows():
        assert 6 <= width <= min(20, t + 1)
        expected = plain_line(y[t + 1 - int(width) : t + 1], width - 1)
        assert_allclose([level, slope], expected, rtol=0, atol=1e-10)


@every_filter
@quick
@given(y=series, factor=st.sampled_from([-1.0, 2.0**-60, 2.0**60]))
def test_units_do_not_matter(run, y, factor):
    assert_array_equal(run(factor * y)["level"], factor * run(y)["level"])


@pytest.mark.parametrize("run", [repeated_median, prmh, mmh])
@quick
@given(y=series)
def test_centred_filters_commute_with_reversal(run, y):
    assert_allclose(run(y[::-1], 7)["level"][::-1], run(y, 7)["level"], atol=1e-10)


@pytest.mark.parametrize(
    ("name", "ahead"),
    [("centred", 3), ("online", 0), ("prmh", 3), ("mmh", 3), ("adore", 0)],
)
def test_looks_no_further_ahead_than_documented(name, ahead):
    run, y = partial(FILTERS[name], extrapolate=False), walk()
    assert_array_equal(run(y[: 60 + ahead])[:60], run(y)[:60])


@pytest.mark.parametrize("name", ["centred", "online", "prmh", "adore"])
def test_a_line_survives_a_huge_spike(name):
    line = 3 + 0.5 * np.arange(40)
    y = np.where(np.arange(40) == 20, 1e200, line)
    level = FILTERS[name](y, extrapolate=True)["level"]
    assert_allclose(level, line)


@pytest.mark.parametrize("run", [prmh, mmh])
def test_hybrids_keep_a_shift_sharp(run):
    y = np.repeat([0.0, 10.0], 15)
    assert_array_equal(run(y, 7)["level"], y)


def test_adore_widths_ignore_a_large_offset():
    assert_array_equal(adore(walk() + 1e9)["width"], adore(walk())["width"])


def test_adore_restricted_to_the_window():
    y = np.minimum(np.arange(60.0), 30)
    free, held = adore(y, restrict="none"), adore(y, restrict="window")
    assert free["level"].max() > 30
    assert_array_equal(held["level"], np.minimum(free["level"], 30))
    assert_array_equal(held["slope"], free["slope"])


def test_adore_starts_after_a_gap_longer_than_any_window():
    y = np.r_[np.full(30, np.nan), np.arange(30.0, 50)]
    result = adore(y, max_width=12)
    assert result["level"].first_valid_index() == 34
    assert result["width"].max() == 12
    filled = adore(y, max_width=12, extrapolate=True)
    assert_allclose(filled["level"], np.arange(50))
    assert_allclose(filled["slope"], 1)


@pytest.mark.parametrize(
    ("width", "tested", "alpha"),
    [(10, 5, 0.1), (41, 15, 0.05), (100, 20, 0.1), (300, 15, 0.1), (30, 8, 0.5)],
)
def test_exact_critical_values(width, tested, alpha):
    half = width // 2
    quantile = stats.hypergeom(2 * half, half, tested).ppf(1 - alpha / 2)
    assert _critical_value(width, tested, alpha) == 2 * quantile - tested


@every_filter
def test_pandas_labels_are_kept_and_data_untouched(run):
    y = pd.Series(walk(30), pd.period_range("2020-01", periods=30, freq="M"))
    expected = run(walk(30)).set_axis(y.index)
    for data in (y, y.to_frame(), y.astype("Float64")):
        pd.testing.assert_frame_equal(run(data), expected)
    assert_array_equal(y, walk(30))


@every_filter
def test_no_data_gives_no_level(run):
    assert run(np.full(20, np.nan), extrapolate=True).isna().all(axis=None)


@every_filter
@pytest.mark.parametrize(
    ("y", "error", "message"),
    [
        ([], ValueError, "`y` has shape"),
        ([1.0, 2.0], ValueError, "`y` has only 2 values"),
        (np.ones((20, 2)), ValueError, "`y` has 2 columns"),
        ([np.inf] * 20, ValueError, "`y` holds an infinite"),
        ([1e308] * 20, ValueError, "`y` holds values beyond"),
        (["a"] * 20, TypeError, "`y` must hold real numbers"),
    ],
)
def test_bad_data(run, y, error, message):
    with pytest.raises(error, match=message):
        run(y)


@pytest.mark.parametrize(
    ("name", "argument", "value", "error"),
    [
        ("centred", "width", 6, ValueError),
        ("centred", "width", 1, ValueError),
        ("centred", "width", 5.5, TypeError),
        ("centred", "online", "no", TypeError),
        ("centred", "min_valid", 8, ValueError),
        ("prmh", "width", 3, ValueError),
        ("prmh", "min_valid", 4, ValueError),
        ("mmh", "min_valid", 0, ValueError),
        ("mmh", "extrapolate", None, TypeError),
        ("adore", "min_width", 4, ValueError),
        ("adore", "max_width", 9, ValueError),
        ("adore", "n_test", 0.5, TypeError),
        ("adore", "alpha", 10, ValueError),
        ("adore", "alpha", np.nan, ValueError),
        ("adore", "search", "binary", ValueError),
        ("adore", "restrict", 2, ValueError),
    ],
)
def test_bad_settings(name, argument, value, error):
    with pytest.raises(error, match=f"`{argument}`"):
        FILTERS[name](walk(), **{argument: value})
