"""The terms by which groups may have seasons and shapes of their own."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import clbart
from clbart._data.priors import model_of
from clbart._design.sets.mimics import with_mimics
from clbart._pipeline.prepare import prepare_frame
from clbart._sampler.chain import Chain, Schedule
from clbart._sampler.derivatives import derivatives
from clbart._sampler.newton import expand_homogeneous
from clbart._settings.compose import to_settings
from clbart._settings.model import ModelSettings
from clbart._settings.study import Study
from tests.sampler.tools import predict

LAGS = [f"t{lag}" for lag in range(6)]
CURVE = {"t": {"curve": LAGS, "centre": 18, "contrasts": {"cold": 2, "heat": 98}}}
SETS = {"strata": "set", "outcome": "case", "weights": "weight"}


@pytest.fixture(scope="module")
def sets():
    """The old have a winter peak, and nothing else differs."""
    rng, date = np.random.default_rng(0), pd.date_range("2010-01-01", "2012-12-31")
    winter = np.cos(2 * np.pi * (date.day_of_year - 15) / 365.25)
    t = pd.Series(13 - 9 * winter + lfilter([2.1], [1, -0.7], rng.normal(size=len(date))))
    days = pd.DataFrame({name: t.shift(lag).bfill() for lag, name in enumerate(LAGS)})
    rate = 400 * np.exp(0.001 * ((days - 18) ** 2).mean(axis=1))
    cases = {"date": date, "young": rng.poisson(rate), "old": rng.poisson(rate * np.exp(winter))}
    days = days.assign(date=date, holiday=1 * (rng.random(len(date)) < 0.05))
    return clbart.case_crossover(pd.DataFrame(cases), days, count=["young", "old"])


def data_of(sets, exposure=CURVE, trend=6, **settings):
    study = {"data": SETS, "design": {"trend": trend}, "exposure": exposure, "moderators": "group"}
    return prepare_frame(to_settings(Study, study | settings), sets, None).data


def first_order_contrasts(data):
    """Return the two groups' differences in the reported terms, with no shrinkage."""
    terms, model = len(data.coding.terms), model_of(data, ModelSettings(prior="paper"))
    found = derivatives(model.sets, np.zeros(len(data.coefficient_names)), np.zeros((terms, 2)))[1]
    own = np.zeros((2, terms, terms))
    own[:, *np.tril_indices(terms, -1)] = found.pair_information.T
    own += own.swapaxes(1, 2) + np.eye(terms) * found.tau_information.T[:, None]
    one, other = np.einsum("gij,jg->gi", np.linalg.inv(own), found.tau_score)
    return (other - one)[: len(data.coding.reported)]


@pytest.mark.parametrize("exposure", [CURVE, "t0"], ids=["curve", "plain"])
def test_unshrunk_they_give_the_contrast_of_fitting_each_group_apart(sets, exposure):
    # The groups get equal totals in every window, and so equal information. With so many cases
    # that the priors say nothing, the match is exact.
    case = sets[sets["case"] == 1]
    window = case["date"].dt.strftime("%Y %m %a")
    total = case.groupby([window, "group"], observed=True)["weight"].transform("sum")
    data = data_of(sets, exposure, confounders="holiday")
    share = pd.Series((case["weight"] / total).to_numpy(), case["set"])
    data = data.with_mimics([]).changed(weight=1e7 * share[data.sets.ids].to_numpy())
    apart, terms, count = [], len(data.coding.terms), len(data.coding.reported)
    for level in range(2):
        own = data.take(np.flatnonzero(data.sets.codes[0] == level))
        _, score, information = expand_homogeneous(own.pooled, 0 * own.prior_precision)
        step = np.linalg.solve(information + np.diag(own.prior_precision) / 2, score)
        apart.append((step[:terms] + data.shared @ step[terms:])[:count])
    found, without = map(first_order_contrasts, (with_mimics(data), data))
    assert np.abs(found - np.diff(apart, axis=0)).max() < 1e-3 * np.abs(found - without).max()


def test_they_are_added_only_where_something_can_imitate_a_term(sets):
    def count(*arguments, **settings):
        return len(data_of(sets[:4000], *arguments, **settings).coding.mimics)

    assert (count(), count(trend=None), count("t0")) == (2, 2, 1)
    assert count("t0", None, confounders="holiday") == count(moderators=None) == 0
    assert count("t0", sampler={"method": "paper"}) == 0


@pytest.mark.parametrize("exposure", [CURVE, "t0"], ids=["curve", "plain"])
def test_their_mean_is_reported_in_beta(sets, exposure):
    data = data_of(sets[:4000], exposure, confounders="holiday")
    chain = Chain(
        model_of(data, ModelSettings(trees=3, prior="centred")),
        Schedule("fast", 20, 5, 1),
        np.random.SeedSequence(0),
    )
    chain.start(data.mode)
    draws, (cells, _) = chain.advance(), data.grouping
    tau = np.array([predict(forest, cells.bins) for forest in draws.forests])
    assert np.ptp(tau[-1], axis=1).any() and np.allclose(tau[-1] @ cells.cases / data.cases, 0)
    tau -= (data.shared @ draws.beta.T)[:, :, None]
    for draw, loglik in enumerate(draws.loglik):
        slopes = zip(tau[:, draw, data.grouping[1]], data.windows.exposures, strict=True)
        own = data.rows.residuals(data.windows.adjustment(draws.beta[draw]), *slopes)[0]
        assert data.sets.weight @ own == pytest.approx(loglik, abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_season_of_one_group_is_no_difference_and_shows_in_no_table(sets, tmp_path):
    chain = {"chains": 1, "warmup": 300, "draws": 400, "thin": 1}
    fit = clbart.fit(sets, **SETS, exposure=CURVE, moderators="group", trend=6, **chain)
    ends = np.log(fit.contrasts()[["lower", "upper"]])
    assert (ends.mean(axis=1).abs() < ends.diff(axis=1)["upper"]).all()  # four standard errors
    fit.save(tmp_path / "fit")
    fit = clbart.load(tmp_path / "fit")
    assert fit.terms == ["t:cold", "t:heat"] and len(fit._sample.data.coding.mimics) == 2
    tables = fit.contrasts(), fit.curves(), fit.burden(), fit.summary(), fit.confounder_effects()
    assert not any("mimic" in table.to_csv() for table in tables)
