"""Saved results and streams open in a new process, and in later releases."""

import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import plain
import pytest
import saved_samples
import statsmodels.api as sm
from numpy.testing import assert_allclose
from packaging.version import Version
from saved_samples import FOLDER, answers

import sm_robust as smr
from sm_robust import _saving

pytestmark = pytest.mark.filterwarnings("ignore")


def _expected(folder):
    return json.loads((FOLDER / folder / "expected.json").read_text())


def _require_libraries(folder):
    for name, then in _expected(folder)["versions"].items():
        now = saved_samples.LIBRARIES[name].__version__
        if Version(now).release[:2] < Version(then).release[:2]:
            pytest.skip(
                f"the samples hold objects of {name} {then}, newer than this one"
            )


def _opened(folder, name):
    _require_libraries(folder)
    return pickle.loads(saved_samples.read(FOLDER / folder, name))


FIRST = [
    (folder, name)
    for folder in ("format-1", "format-1-further")
    for name in _expected(folder)["answers"]
]
HYBRID = {"level", "varmax", "quadratic", "listed", "extended"}


def _same(found, wanted, keys):
    for key in keys:
        assert_allclose(found[key], wanted[key], 1e-7, 1e-9, err_msg=key)


def test_all_samples_are_there():
    assert len(FIRST) == 14 + 4


@pytest.mark.parametrize(("folder", "name"), FIRST)
def test_format_1_gives_its_old_answers(folder, name):
    """All of them, but for a new outlier search and for what Hybrid does with new steps."""
    results, stream = _opened(folder, name)
    wanted, found = _expected(folder)["answers"][name], answers(results, stream)
    assert isinstance(results.robust, smr.Hybrid) == (name in HYBRID)
    held = wanted.keys() - {"outliers"}
    if name in HYBRID:
        held = {"params", "smoothed"}
        middle = np.mean(np.split(np.array(wanted["forecast"]), 2, axis=1), axis=0)
        assert_allclose(np.reshape(results.forecast(3), middle.shape), middle, 1e-7)
    _same(found, wanted, held)


@pytest.mark.parametrize(("folder", "name"), [x for x in FIRST if x[1] in HYBRID])
def test_format_1_hybrid_goes_on_from_its_moments(folder, name):
    """As a new model does that starts at them."""
    results, stream = _opened(folder, name)
    more = np.ones((2, results.model.k_endog))

    def started(data, kind):
        mean = getattr(results, f"{kind}_state")[:, -1]
        cov = getattr(results, f"{kind}_state_cov")[..., -1]
        model = results.model.clone(data)
        model.ssm.initialize_known(mean, cov)
        return model.smooth(results.params, cov_type="none")

    waiting = started(np.nan * more[:1], "filtered")
    wanted = {
        "extended": started(more, "predicted").filtered_state,
        "streamed": waiting.extend(more).filtered_state.T,
    }
    if name != "quadratic":  # whose stored prediction was linearised at one history
        blank = started(np.nan * more[:1], "predicted")
        wanted["forecast"] = blank.get_prediction(0, 2).conf_int()
    _same(answers(results, stream), wanted, wanted)


@pytest.mark.parametrize(("folder", "name"), FIRST)
def test_format_1_lists_outliers(folder, name):
    """The list that it holds, or else that of a new run at its parameters."""
    results = _opened(folder, name)[0]
    if name == "listed":
        assert results.outliers().index.tolist() == [12, 28]
        wanted = _expected(folder)["answers"][name]["outliers"]
        assert results.outliers()["effect"].tolist() == wanted
        return
    fresh = results.model.smooth(results.params, cov_type="none")
    found, wanted = results.outliers(2.5), fresh.outliers(2.5)
    assert found["kind"].equals(wanted["kind"])
    # A nonlinear model's matrices were linearised along the stored path.
    tolerance = 1e-2 if name == "quadratic" else 1e-6
    assert_allclose(found["effect"], wanted["effect"], tolerance)


@pytest.mark.parametrize(("folder", "name"), FIRST)
def test_format_1_appends_and_is_saved_again(folder, name):
    saved = _opened(folder, name)
    again, modules = _loaded(pickle.dumps(saved))
    assert modules == {"sm_robust._saving"}
    wanted = answers(*saved)
    _same(answers(*again), wanted, wanted)
    results = saved[0]
    if "extended" in wanted:
        longer = results.append(np.ones((2, results.model.k_endog)).squeeze())
        assert longer.nobs == results.nobs + 2 and longer.robust == results.robust
        assert np.isfinite(longer.llf)


def test_format_1_other_objects():
    saved = _opened("format-1-further", "others")
    removed, llf, bse = saved["removed"]
    assert (removed.llf, removed.bse.tolist(), removed.robust) == (
        llf,
        bse,
        smr.AO(b=2),
    )
    with pytest.raises(ValueError, match="remove_data"):
        removed.outliers()
    fits, wanted = saved["fits"]
    assert list(fits.params.index) == ["a", "b"] and not fits.failures
    assert_allclose(fits["b"].forecast(2), wanted)
    light, wanted = saved["low_memory"]
    assert_allclose(light.forecast(2), wanted)
    model = smr.RobustUnobservedComponents(
        saved["y"], "llevel", robust=smr.IO(b=1.5, smoother="rts")
    )
    assert_allclose(saved["model"].fit().params, model.fit().params, 1e-6)
    assert saved["rules"] == [smr.AO(norm=[[2.0]]), smr.Hybrid(0.1, 0.0)]


def test_format_1_opens_without_an_import():
    _require_libraries("format-1")
    code = (
        "import gzip, sys, statsmodels.api as sm;"
        "results, stream = sm.load(gzip.open(sys.argv[1]));"
        "print(results.robust, stream.update(1.0).state.shape)"
    )
    command = [sys.executable, "-c", code, FOLDER / "format-1" / "level.pickle.gz"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.strip() == "Hybrid() (1,)", done.stderr


@pytest.mark.parametrize("version", range(2, _saving.FORMAT + 1))
def test_later_formats_give_all_their_answers(version):
    _require_libraries(f"format-{version}")
    count = saved_samples.check(FOLDER / f"format-{version}")
    assert count == (14 if version == 2 else 16)


def test_new_process(tmp_path):
    saved_samples.write(tmp_path / "fresh")
    code = "import pathlib, sys, saved_samples as s; print(s.check(pathlib.Path(sys.argv[1])))"
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fresh"],
        cwd=Path(__file__).parents[1], capture_output=True, text=True,
    )  # fmt: skip
    assert done.stdout.strip() == "16", done.stderr
    for name in _expected(tmp_path / "fresh")["answers"]:
        saved = saved_samples.read(tmp_path / "fresh", name)
        assert _loaded(saved)[1] == {"sm_robust._saving"}, name


def _loaded(saved):
    """The object, and the modules of this package that its pickle names."""
    modules = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    found = Noting(io.BytesIO(saved)).load()
    return found, {name for name in modules if name.startswith("sm_robust")}


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_no_pickle_names_another_module(protocol):
    y = np.random.default_rng(0).normal(size=30).cumsum()
    y[10] += 20
    results = smr.ARIMA(y, order=(0, 1, 1)).fit()
    results.outliers(), results.summary()
    regression = smr.robustify(sm.RecursiveLS(y, np.ones((30, 1)))).fit()
    things = [
        results, results.get_forecast(2), results.stream().update(1.0), regression,
        results.model.ssm.filter(), smr.smooth_many(results, y[:, None]),
        smr.fit_many(smr.SARIMAX, [y]), smr.RobustKalmanSmoother(1, 1),
        smr.simulation.Normal(),
    ]  # fmt: skip
    for thing in things:
        again, modules = _loaded(pickle.dumps(thing, protocol))
        assert modules == {"sm_robust._saving"}, type(thing)
        assert type(again) is type(copy.deepcopy(thing)) is type(thing)


def test_newer_format_is_refused(monkeypatch):
    results = plain.level_model([1.0, 2.0], smr.AO()).filter()
    with monkeypatch.context() as patch:
        patch.setattr(_saving, "FORMAT", _saving.FORMAT + 1)
        files = [pickle.dumps(results), pickle.dumps(results.stream())]
    for file in files:
        with pytest.raises(ValueError, match="Upgrade sm_robust"):
            pickle.loads(file)
