"""Threads may share results, and fit side by side."""

import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from families import CUT, FAMILIES, Family
from numpy.testing import assert_allclose

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")


def robust_arima(*args, robust, **kwargs):
    return smr.robustify(sm.tsa.ARIMA(*args, **kwargs), robust)


ARIMA = Family(robust_arima, sm.tsa.ARIMA, {"order": (1, 0, 0)}, exog=True)
CASES = {**FAMILIES, "arima class": ARIMA}


@pytest.fixture
def restless():
    """Threads take turns after every few instructions."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def smoothed(family, rule):
    model = family.model(rule, CUT)
    return model.smooth(model.start_params, cov_type="none")


def jobs_on(res, family):
    y, x = family.data(), family.regressors
    other = {name: value + 3 for name, value in x(CUT, CUT + 5).items()}
    return [
        lambda: res.forecast(2, **x(CUT, CUT + 2)),
        lambda: res.forecast(5, **other),
        lambda: res.predict(10, 20, dynamic=3),
        lambda: res.extend(y[CUT:], **x(CUT, len(y))).fittedvalues,
        lambda: res.append(y[CUT : CUT + 4], **x(CUT, CUT + 4)).fittedvalues,
        lambda: res.apply(y[40:], **x(40, len(y))).fittedvalues,
    ]


@pytest.mark.parametrize(
    "name, rule",
    [(name, smr.AO()) for name in CASES] + [("varmax", None), ("varmax", smr.Hybrid())],
)
def test_threads_share_results(name, rule, restless):
    jobs = jobs_on(smoothed(CASES[name], rule), CASES[name])
    alone = [job() for job in jobs]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda job: job(), jobs * 4))
    for found, expected in zip(together, alone * 4, strict=True):
        assert found.index.equals(expected.index)
        assert_allclose(found, expected, equal_nan=False)


@pytest.mark.parametrize("rule", [None, smr.AO()])
@pytest.mark.parametrize("name", CASES)
def test_nothing_is_written_to_shared_results(name, rule):
    res = smoothed(CASES[name], rule)
    parts = [res._results, res.filter_results, res.model, res.model.ssm, res.model.data]
    for part in parts:
        for value in vars(part).values():
            if isinstance(value, np.ndarray) and value.ndim > 1:
                value.flags.writeable = False
    jobs, before = jobs_on(res, CASES[name]), [dict(vars(part)) for part in parts]
    for job in jobs:
        job()
    for part, old in zip(parts, before, strict=True):
        assert [k for k, x in vars(part).items() if x is not old.get(k)] == []


def test_forecasts_keep_statsmodels_labels_after_saving():
    family = FAMILIES["level"]
    ours = pickle.loads(pickle.dumps(family.model(None).smooth([1, 1])))
    stock = family.stock_model().smooth([1, 1])
    for steps in (1, 3):
        pd.testing.assert_series_equal(ours.forecast(steps), stock.forecast(steps))


def test_fit_many_on_threads_names_the_series_that_warned(rng, restless):
    panel = pd.DataFrame(rng.normal(size=(60, 12)).cumsum(axis=0))
    both = threading.Barrier(2, timeout=60)

    def make(y):
        both.wait()
        if y.name % 2:
            warnings.warn(f"about {y.name % 4}", stacklevel=1)
        both.wait()
        return smr.RobustUnobservedComponents(y, "rwalk")

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        before = list(warnings.filters), warnings.showwarning
        with joblib.parallel_config(backend="threading"):
            fits = smr.fit_many(make, panel, 2)
        assert (warnings.filters, warnings.showwarning) == before
    assert fits.warnings == {k: f"about {k % 4}" for k in range(1, 12, 2)}
    assert [str(x.message)[:14] for x in shown] == ["6 of 12 series"]


def test_other_threads_warn_as_usual_during_fit_many(rng):
    def bystander():
        warnings.warn("hidden", stacklevel=1)
        warnings.warn("shown", stacklevel=1)

    def make(y):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(bystander).result()
        return smr.RobustUnobservedComponents(y, "rwalk")

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "hidden")
        fits = smr.fit_many(make, [rng.normal(size=50).cumsum()])
    assert not fits.warnings and [str(x.message) for x in shown] == ["shown"]


def test_fits_on_threads_leave_the_filters_alone(rng, restless):
    def fit(y):
        return smr.RobustUnobservedComponents(y, "llevel").fit().states

    series = rng.normal(size=(9, 60)).cumsum(axis=1)
    fit(series[0])
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fit, series))
    assert warnings.filters == before


@pytest.mark.parametrize("rule", [None, smr.AO()])
def test_recursive_least_squares_from_workers(rng, rule):
    x = sm.add_constant(rng.normal(size=60))
    panel = pd.DataFrame(x @ [[1, 3], [2, 4]] + rng.normal(size=(60, 2)))

    def make(y):
        return smr.robustify(sm.RecursiveLS(y, x), rule)

    for name, res in smr.fit_many(make, panel, 2).items():
        own = make(panel[name]).fit()
        assert_allclose(res.smoothed_state, own.smoothed_state)
        assert_allclose(res.cusum, own.cusum)
        assert "const" in str(res.summary())
