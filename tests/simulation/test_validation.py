"""Short seeded forms of the validation scripts."""

import runpy

import numpy as np
import pytest
from scipy import stats

from tests.helpers import ROOT
from tests.sampler.tools import Z

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def script(name):
    return runpy.run_path(str(ROOT / "scripts" / "validation" / f"{name}.py"))


def test_a_scaled_side_is_found_and_estimated():
    rows, p = script("curves")["replicate"]("scaled", 0)
    assert p["t:high"] <= 0.005
    assert len(rows) == 2 * 2 * 3
    assert (
        abs(rows["estimate"] - rows["truth"]) < Z * (rows["upper"] - rows["lower"]) / 3.92
    ).all()


def test_averages_are_estimated_and_a_dispersion_widens_them():
    averages = script("averages")
    errors = dict([*averages["small"](0), *averages["shocks"](0)])
    for name in ("prior centred", "dispersion auto"):
        assert abs(errors[name].mean()) < Z * errors[name].std()
    assert np.std(errors["dispersion auto"]) > 1.3 * np.std(errors["dispersion 1.0"])


def test_heat_that_differs_only_lag_by_lag_is_not_called_a_difference_in_cold():
    """Without the guard, half of these studies have p ≤ 0.05 and a third p ≤ 0.005."""
    replicate = script("curves")["replicate"]
    p = [replicate("displaced_more", seed, fitted=False)[1]["t:low"] for seed in range(12)]
    assert stats.binom.sf(sum(each <= 0.05 for each in p) - 1, len(p), 0.05) > 0.001
