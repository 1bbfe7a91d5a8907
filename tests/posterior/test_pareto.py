"""Few draws cannot support as heavy a tail as many."""

import pytest

from clbart._posterior import criteria
from tests.helpers import matched_sets, quick_fit


@pytest.mark.parametrize(("draws", "limit"), [(100, 0.5), (1000, 2 / 3), (3000, 0.7)])
def test_the_limit_on_pareto_k_falls_with_the_draws(draws, limit):
    fit = quick_fit(matched_sets(), chains=1, draws=draws)
    terms = criteria.pointwise_terms(fit._sample, with_loo=True)
    assert terms.pareto_limit == pytest.approx(limit)
    assert fit.loo().high_pareto_k == (terms.pareto_k > limit).sum()
