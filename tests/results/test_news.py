"""News and the smoothed decomposition under `Hybrid` add up to what results report."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from families import CUT, FAMILIES, N, params_of, vintages
from numpy.testing import assert_allclose

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")

# So rare that ordinary data hold no event, and statsmodels' answers apply.
CALM = smr.Hybrid(1e-12, 1e-12, "constant")


def estimates(res, family, start, end):
    ahead = family.regressors(res.nobs, end + 1)
    inside = res.predict(start, res.nobs - 1, information_set="smoothed")
    beyond = res.forecast(end + 1 - res.nobs, **ahead)
    return np.concatenate([inside, beyond]).reshape(end + 1 - start, -1)


def check_sums(news):
    parts = news.update_impacts + news.revision_impacts + news.rereading_impacts
    assert_allclose(parts, news.total_impacts, atol=1e-9)
    table = news.impacts
    change = table["estimate (new)"] - table["estimate (prev)"]
    assert_allclose(table["total impact"], change, atol=1e-9)
    listed = news.get_impacts().sum()
    assert_allclose(listed, change[listed.index], atol=1e-8)


@pytest.mark.parametrize(
    ("name", "details"),
    [*((name, -4) for name in FAMILIES), ("level", False), ("varmax", True)],
)
def test_impacts_add_up_to_the_change_of_the_forecast(name, details):
    family, (old, new) = FAMILIES[name], vintages(name, smr.Hybrid())
    start, end = CUT - 5, CUT + 6
    before, after = (estimates(res, family, start, end) for res in (old, new))
    for res in (old, new):
        res.model.loglike(1.01 * res.params)  # The model moves on; its results stay.
    news = old.news(
        new, start=start, end=end, revisions_details_start=details,
        **family.regressors(new.nobs, end + 1),
    )  # fmt: skip
    assert_allclose(news.prev_impacted_forecasts, before, atol=1e-8)
    assert_allclose(news.post_impacted_forecasts, after, atol=1e-8)
    check_sums(news)
    # One update is a spike of 25, which neither part may take at its word.
    assert news.news.max() > 18 and news.rereading_impacts.abs().max().max() < 1.5
    text = str(news.summary())
    assert "impact of rereading" in text


@pytest.mark.parametrize("name", [x for x in FAMILIES if x != "smoothing"])
def test_without_events_nothing_is_left_to_rereading(name):
    family, (old, new) = FAMILIES[name], vintages(name, CALM, spikes=False)
    ahead = family.regressors(new.nobs, CUT + 7)
    news = old.news(new, start=CUT - 10, end=CUT + 6, **ahead)
    assert news.update_impacts.abs().max().max() > 0.3
    assert_allclose(news.rereading_impacts, 0, atol=1e-6)


@pytest.mark.parametrize("state_index", [None, [0]])
def test_without_events_the_news_are_statsmodels(state_index):
    y = FAMILIES["factor"].data(spikes=False)
    old = y[:-1].copy()
    old.iloc[-1, 1], old.iloc[-3, 0], old.iloc[-8, 2] = np.nan, 0.5, 0.5
    options = {"k_factors": 1, "factor_order": 1, "error_order": 1}
    params = [0.8, 0.7, 0.6, 1, 1, 1, 0.6, 0.3, 0.2, 0.1]
    ours, stock = (
        model.smooth(params).news(
            y,
            start=N - 4,
            periods=7,
            revisions_details_start=-3,
            state_index=state_index,
        )
        for model in (
            smr.DynamicFactor(old, **options, robust=CALM),
            sm.tsa.DynamicFactor(old, **options),
        )
    )
    for name in (
        "weights", "news", "update_impacts", "revision_impacts", "revision_weights",
        "revision_grouped_impacts", "total_impacts", "details_by_update",
        "revision_details_by_impact",
    ):  # fmt: skip
        assert_allclose(
            getattr(ours, name), getattr(stock, name), atol=1e-6, err_msg=name
        )


def level(values):
    return smr.UnobservedComponents(values, "llevel").smooth([1.0, 0.05])


def test_an_update_that_confirms_a_jump_shows_as_rereading():
    y = np.random.default_rng(0).normal(size=83)
    y[80:] += 15
    first = level(y[:80]).news(level(y[:81]), impact_date=85)
    assert first.news.item() > 12 and first.total_impacts.iloc[0, 0] < 7
    assert abs(first.rereading_impacts.iloc[0, 0]) < 1
    # The same value twice more, and the level has moved.
    later = level(y[:81]).news(level(y), impact_date=85)
    assert later.post_impacted_forecasts.iloc[0, 0] > 12
    assert later.rereading_impacts.iloc[0, 0] > 2
    check_sums(pickle.loads(pickle.dumps(later)))


@pytest.mark.parametrize("mended", [True, False])
def test_a_typing_error_is_no_revision_of_that_size(mended):
    y = np.random.default_rng(1).normal(size=80)
    wrong = y + 500 * (np.arange(80) == 76)
    old, new = (wrong, y) if mended else (y, wrong)
    news = level(old[:-1]).news(new, impact_date=81, revisions_details_start=True)
    assert abs(news.revisions.item()) == pytest.approx(500)
    assert abs(news.revision_impacts.iloc[0, 0]) < 0.1
    assert abs(news.rereading_impacts.iloc[0, 0]) < 0.5
    check_sums(news)


@pytest.mark.parametrize("original_scale", [True, False])
def test_a_quarterly_nowcast(original_scale):
    monthly = 10 * FAMILIES["factor_mq"].data() + 50
    quarterly = monthly["b"].resample("Q").mean().to_frame("gdp")[:29] / 3
    old = monthly[:88].copy()
    old.iloc[-1, 1:], old.iloc[-3, 0] = np.nan, 55.0
    res = smr.DynamicFactorMQ(old, endog_quarterly=quarterly[:28]).fit(maxiter=10)
    new = res.apply(monthly[:91], endog_quarterly=quarterly)
    news = new.news(res, impact_date="2007-09", original_scale=original_scale)
    check_sums(news)
    before, after = (
        x.predict("2007-09", "2007-09", original_scale=original_scale)
        for x in (res, new)
    )
    assert_allclose(news.total_impacts, after - before, atol=1e-9)
    assert ("2007-03", "gdp") in news.news.index

    parts = new.get_smoothed_decomposition("smoothed_signal", None, original_scale)
    signal = new.predict(information_set="smoothed", original_scale=original_scale)
    signal -= original_scale * new.model._units()[0]
    assert_allclose(total(parts), signal.T, atol=1e-8)


def test_results_that_cannot_be_compared_are_refused():
    y = FAMILIES["level"].data()
    old = level(y[:-3])
    stock = sm.tsa.UnobservedComponents(y[:-5], "llevel").smooth(old.params)
    with pytest.raises(ValueError, match="same rule"):
        old.news(stock)
    with pytest.raises(ValueError, match="smoothed"):
        level(y).news(old.model.filter(old.params))
    with pytest.warns(UserWarning, match="different parameters"):
        old.news(level(y).model.smooth([2.0, 0.05]))


@pytest.mark.parametrize("rule", [smr.AO(), smr.IO()])
def test_other_rules_point_to_hybrid(rule):
    old, new = vintages("level", rule)
    for call in (
        lambda: old.news(new),
        old.get_smoothed_decomposition,
        old.model.simulation_smoother,
    ):
        with pytest.raises(NotImplementedError, match="Hybrid"):
            call()


def total(parts):
    return sum(part.sum(axis=1) for part in parts).unstack(sort=False)


@pytest.mark.parametrize("name", FAMILIES)
def test_contributions_add_up_to_the_smoothed_state_and_signal(name):
    res = vintages(name, smr.Hybrid())[1]
    res.model.loglike(1.01 * res.params)  # The model moves on; its results stay.
    assert_allclose(
        total(res.get_smoothed_decomposition()), res.smoothed_state, atol=1e-9
    )
    parts = res.get_smoothed_decomposition("smoothed_signal")
    signal = res.predict(information_set="smoothed", signal_only=True)
    if name == "factor_mq":
        signal = res.predict(information_set="smoothed") - res.model._units()[0]
    assert_allclose(total(parts), np.atleast_2d(signal.T), atol=1e-9)
    # The weights explain all but the last step, which is the filter's.
    assert_allclose(parts[3]["events"].unstack().iloc[:, :-1], 0, atol=1e-7)
    assert parts[0].iloc[:, 30].abs().max() < 1.5  # a spike of 25


@pytest.mark.parametrize("of", ["smoothed_state", "smoothed_signal"])
def test_without_events_the_contributions_are_statsmodels(of):
    family = FAMILIES["varmax"]
    ours, stock = (
        model.smooth(params_of("varmax")).get_smoothed_decomposition(of)
        for model in (family.model(CALM, 40, False), family.stock_model(40, False))
    )
    for mine, theirs in zip(ours, stock, strict=True):
        pd.testing.assert_index_equal(mine.index, theirs.index)
        assert_allclose(mine[theirs.columns], theirs.fillna(0), atol=1e-6)


def test_a_wild_start_and_a_vast_jump_are_decomposed():
    y = np.random.default_rng(2).normal(size=60) + 1e7 * (np.arange(60) >= 40)
    y[1] += 1e4
    res = smr.UnobservedComponents(y, "lltrend", seasonal=4).smooth(
        [1, 0.1, 0.01, 0.01]
    )
    parts = res.get_smoothed_decomposition("smoothed_signal", state_index=[0])
    assert_allclose(total(parts).iloc[0], res.smoothed_state[0], atol=1e-6)
    assert parts[0].iloc[:30, 1].abs().max() < 5
