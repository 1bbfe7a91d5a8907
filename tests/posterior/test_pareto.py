"""Cases with too much influence for LOO are counted, by a limit that falls with the draws."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

from tests.helpers import matched_sets, quick_fit


@pytest.mark.filterwarnings("ignore")
def test_influential_cases_are_counted_as_arviz_finds_them():
    frame = matched_sets(60)
    frame.loc[frame["set"] <= 6, "z"] *= 30
    fit = quick_fit(frame, chains=1, draws=100, weights="deaths")
    loglik = fit.to_datatree(log_likelihood=True)["log_likelihood"]["outcome"].to_numpy()
    pareto_k = array_stats.loo(loglik, chain_axis=0, draw_axis=1)[1]
    # The published limit for 100 draws is 0.5, and some cases lie between it and the usual 0.7.
    assert fit.loo().high_pareto_k == np.sum(pareto_k > 0.5) > np.sum(pareto_k > 0.7)
