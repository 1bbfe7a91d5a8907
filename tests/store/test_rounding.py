"""A run that is carried on where splines and logarithms are rounded otherwise."""

import pytest

from clbart._pipeline import prepare
from tests.report.test_sentences import daily_counts
from tests.studies import inline, same_runs, write_study


@pytest.mark.slow
@pytest.mark.parametrize("column", ["exposures", "confounders", "offset", "trend"])
def test_only_a_difference_beyond_rounding_is_other_data(tmp_path, monkeypatch, column):
    design = {"cases": {"path": "sets.csv"}, "count": ["a", "b"], "trend": 2}
    roles = {"exposure": "t", "confounders": "log(pm) + offset(wave)", "moderators": ["group"]}
    daily, divide = daily_counts(lambda days: 0.01 * days["t"])[:400], prepare.divide
    study = write_study(tmp_path, daily, data=None, design=design, **roles)
    assert inline("run", study, f"output={tmp_path / 'whole'}")[0] == 0
    inline("run", study, "sampler.draws=20")

    def elsewhere(*arguments):
        (subgroup,) = divide(*arguments)
        own = getattr(subgroup.data.windows, column)
        own = own._replace(values=own.values * factor) if column == "trend" else own * factor
        subgroup.data = subgroup.data.changed(**{column: own})
        return [subgroup]

    monkeypatch.setattr(prepare, "divide", elsewhere)
    factor = 1 + 1e-9
    status, output, _ = inline("run", study)
    assert status == 2 and "differ (in their values)" in output
    factor = 1 + 1e-15
    status, _, begun = inline("run", study)
    assert status == 0 and all(resumed for _, resumed in begun)
    assert same_runs(tmp_path / "run", tmp_path / "whole")
