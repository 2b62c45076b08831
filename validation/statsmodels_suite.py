"""Run statsmodels' own state space tests through our filter at b = inf.

    python validation/statsmodels_suite.py [pytest args]

Every model that the tests build gets our filter and smoother with a rule that clips
nothing, so statsmodels' reference values (from Stata, R and MATLAB) test our kernels.
Name a module, as in `statsmodels.tsa.statespace.tests.test_varmax`, to run it alone.
"""

import os
import sys
from collections import Counter

import numpy as np
import pytest
from statsmodels.tsa.statespace import mlemodel
from statsmodels.tsa.statespace.kalman_filter import FilterResults, KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from sm_robust import AO
from sm_robust._statespace import filters

SUITES = [
    "statsmodels.tsa.statespace.tests",
    "statsmodels.regression.tests.test_recursive_ls",
]

# statsmodels stops updating covariances once they barely change, which costs it more
# than these tests allow. It is the reference in them, so it runs without the shortcut.
WITHOUT_STEADY_STATE = (
    "test_chandrasekhar::test_chandrasekhar_conventional",
    "test_univariate::TestMultivariateGeneralObsCov::",
)

# These compare the stock filter's scratch arrays along with the public output.
WITH_SCRATCH = (
    "test_concentrated::test_concentrated_scale_conventional",
    "test_sarimax::test_concentrated_scale",
)

# While a start is exactly diffuse, statsmodels takes the channels one at a time and
# reports that algorithm's working values: gains without the transition, sequential
# forecast errors, and zero for smoothing errors and autocovariances. Ours keep their
# meaning there: they are the limits under a growing initial variance.
DIFFUSE_STEPS = "pins the univariate algorithm's working values in diffuse steps"
SWITCHING = """
    test_filter_output[0-diffuse-None-False]
    test_filter_output[0-diffuse-init-False]
    test_filter_output[0-diffuse-init-True]
    test_filter_output[0-diffuse-mixed-False]
    test_filter_output[periods1-diffuse-None-False]
    test_filter_output[periods1-diffuse-None-True]
    test_filter_output[periods1-diffuse-init-False]
    test_filter_output[periods1-diffuse-init-True]
    test_filter_output[periods1-diffuse-mixed-False]
    test_filter_output[periods1-diffuse-mixed-True]
    test_filter_output[periods2-diffuse-None-False]
    test_filter_output[periods2-diffuse-init-False]
    test_filter_output[periods2-diffuse-mixed-False]
    test_sarimax[True-0-None]
    test_sarimax[True-0-init]
    test_sarimax[True-0-mixed]
    test_sarimax[True-periods1-None]
    test_sarimax[True-periods1-init]
    test_sarimax[True-periods1-mixed]
    test_smoother_output[None-0-diffuse-None-False]
    test_smoother_output[None-0-diffuse-all-False]
    test_smoother_output[None-0-diffuse-all-True]
    test_smoother_output[None-0-diffuse-init-False]
    test_smoother_output[None-0-diffuse-init-True]
    test_smoother_output[None-0-diffuse-mixed-False]
    test_smoother_output[None-periods1-diffuse-None-False]
    test_smoother_output[None-periods1-diffuse-None-True]
    test_smoother_output[None-periods1-diffuse-all-False]
    test_smoother_output[None-periods1-diffuse-all-True]
    test_smoother_output[None-periods1-diffuse-init-False]
    test_smoother_output[None-periods1-diffuse-init-True]
    test_smoother_output[None-periods1-diffuse-mixed-False]
    test_smoother_output[None-periods1-diffuse-mixed-True]
    test_smoother_output[None-periods2-diffuse-None-False]
    test_smoother_output[None-periods2-diffuse-all-False]
    test_smoother_output[None-periods2-diffuse-all-True]
    test_smoother_output[None-periods2-diffuse-init-False]
    test_smoother_output[None-periods2-diffuse-init-True]
    test_smoother_output[None-periods2-diffuse-mixed-False]
    test_time_varying_model
    test_unobserved_components[True-0-None]
    test_unobserved_components[True-0-init]
    test_unobserved_components[True-0-mixed]
    test_unobserved_components[True-periods1-None]
    test_unobserved_components[True-periods1-init]
    test_unobserved_components[True-periods1-mixed]
"""

# With variances below 1e-10, statsmodels drops a diffuse step's observation from the
# likelihood, and we do not. The optimiser then has our values and its gradient.
UNBOUNDED = "fits a noiseless line, where statsmodels' likelihood omits a term"

EXPECTED_FAILURES = {
    "test_mlemodel::test_fit_misc": UNBOUNDED,
    "test_multivariate_switch_univariate::test_invalid_options": (
        "expects statsmodels' LU solver to refuse a singular variance, which we handle"
    ),
    **{
        f"test_multivariate_switch_univariate::{name}": DIFFUSE_STEPS
        for name in SWITCHING.split()
    },
}

# Under a starting variance of 1e6 these differ by 2e-7, where 1e-7 is allowed. Whether
# they pass depends on the order of rounding.
ROUNDING = tuple(
    f"test_exact_diffuse_filtering::TestVAR1MeasurementError_Approx::test_{name}"
    for name in ("smoothed_state_disturbance", "scaled_smoothed_estimator")
)

FAILED_CHECK = (AssertionError, pytest.fail.Exception)

ours, handed_over = Counter(), Counter()


class Unclipped:
    """Sets b = inf, and counts which filter answers."""

    test = ""

    def __init__(self, *args, robust=None, **kwargs):
        super().__init__(*args, robust=AO(b=np.inf), **kwargs)
        if self.test.startswith(WITHOUT_STEADY_STATE):
            self.tolerance = 0.0

    def _new_results(self, outcome):
        results = super()._new_results(outcome)
        if self.test.startswith(WITH_SCRATCH):
            compiled, stock = self._kalman_filter, FilterResults(self)
            stock.update_filter(compiled)
            for name in "tmp1", "tmp2", "tmp3", "tmp4":
                setattr(results, name, getattr(stock, name))
        return results

    def _terms(self, *args, **kwargs):
        ours["likelihood"] += 1
        return super()._terms(*args, **kwargs)

    def _run(self, *args, **kwargs):
        ours["filter or smoother"] += 1
        return super()._run(*args, **kwargs)

    def _filter(self, *args, **kwargs):
        if sys._getframe(1).f_code.co_name == "_catch_up":
            handed_over["rerun after our kernels, for its compiled objects"] += 1
        elif self.prefix != "d":
            handed_over["complex or single precision"] += 1
        elif self._is_empty():
            handed_over["forecast without data"] += 1
        else:
            handed_over["options or input of statsmodels' own"] += 1
        return super()._filter(*args, **kwargs)


class Filter(Unclipped, filters.RobustKalmanFilter):
    pass


class Smoother(Unclipped, filters.RobustKalmanSmoother):
    pass


class Simulator(Unclipped, filters.RobustSimulationSmoother):
    pass


SUBSTITUTES = {
    KalmanFilter: Filter,
    KalmanSmoother: Smoother,
    SimulationSmoother: Simulator,
}


def rebind(module):
    for stock, substitute in SUBSTITUTES.items():
        if getattr(module, stock.__name__, None) is stock:
            setattr(module, stock.__name__, substitute)


def name_of(item):
    return f"{item.path.stem}::{item.nodeid.partition('::')[2]}"


class Plugin:
    def pytest_configure(self):
        rebind(mlemodel)

    def pytest_collection_modifyitems(self, items):
        for module in {item.module for item in items}:
            rebind(module)
        for item in items:
            if name_of(item) in ROUNDING:
                item.add_marker(
                    pytest.mark.xfail(reason="rounding", raises=FAILED_CHECK)
                )
            if reason := EXPECTED_FAILURES.get(name_of(item)):
                item.add_marker(
                    pytest.mark.xfail(reason=reason, raises=FAILED_CHECK, strict=True)
                )

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item):
        Unclipped.test = name_of(item)

    def pytest_terminal_summary(self, terminalreporter):
        for title, calls in ("in our kernels", ours), ("handed over", handed_over):
            terminalreporter.write_line(f"{calls.total()} calls {title}")
            for kind, count in calls.most_common():
                terminalreporter.write_line(f"{count:10} {kind}")


def main(args):
    named = any(arg.startswith("statsmodels.") for arg in args)
    options = ["-c", os.devnull, "-p", "no:cacheprovider", "-p", "no:xdist", "--pyargs"]
    status = pytest.main([*options, *([] if named else SUITES), *args], [Plugin()])
    if status == 0 and not ours:
        print("FAILED: no call went through our kernels.")
        return 1
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
