"""What each column of each table may give away. `disclosure` lets no other column through."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd


class Columns(NamedTuple):
    """A table's columns by kind, as names with spaces between.

    A row is about the cases of its ``group``, ``rule``, ``area`` or ``year``, or else its subgroup.

    Attributes:
        public: labels, and numbers that no exact identity ties to a count. They are left alone.
        counts: the number of the row's cases, and whatever gives it, such as a mean of the data.
            They are blank wherever that number is withheld.
        shares: a fraction of the row's cases, and then its interval's ends. Where their number is
            withheld, a group's row goes, and any other's are rounded.
        rates: a rate, and then its interval's ends. Populations are public, so they are blank with
            the counts. Otherwise they are rounded, for they count cases that were left out too.
        curves: means over a group's own cases, at too many points for rounding to hide anything.
            Where their number is withheld, the row goes.
        means: ratios whose logs, weighted by counts, add up to everybody's. They are rounded.
        own_rule: counts of other things, which `disclosure` deals with one by one.
    """

    public: str
    counts: str = ""
    shares: str = ""
    rates: str = ""
    curves: str = ""
    means: str = ""
    own_rule: str = ""

    @property
    def names(self) -> list[str]:
        """Those of every kind."""
        return " ".join(self).split()


_KEYS = "subgroup model term"  # Any table may have these.
_INTERVAL = "lower upper prob_above_1 prob_below_1 widened"
_CONVERGENCE = "rhat ess_bulk ess_tail converged"
_POINT = "exposure group percentile value lower upper"
_COUNTS = "cases attributable"
_BURDEN = "reference denominator may_be_flat person_years"
_FRACTION = "fraction lower upper"
_RATE = "rate rate_lower rate_upper"

COLUMNS = {
    "case_flow": Columns("step", own_rule="sets cases"),
    "descriptives": Columns("characteristic level median q1 q3", "percent", own_rule="cases"),
    "exposures": Columns("exposure days p5 q1 median q3 p95", counts="mean sd"),
    "effects": Columns(
        f"odds_ratio {_INTERVAL} increment chains draws {_CONVERGENCE} finished", counts="cases"
    ),
    "curves": Columns(f"{_POINT} reference extrapolated", curves="odds_ratio"),
    "lags": Columns(f"{_POINT} reference lag", curves="odds_ratio"),
    "timing": Columns(f"{_POINT} reference first_lag last_lag", curves="odds_ratio"),
    "lowest": Columns("exposure percentile value lower upper centre"),
    "lowest_by_group": Columns(f"{_POINT} centre"),
    "confounders": Columns(f"confounder odds_ratio {_INTERVAL}"),
    "comparison": Columns(
        "odds_ratio lower upper waic vs_clr vs_clr_se clr_odds_ratio clr_lower clr_upper clr_waic "
        "evidence waic_evidence p trap dispersion dispersion_estimate",
        counts="cases",
    ),
    "alternatives": Columns("alternative odds_ratio lower upper delta delta_se featured p named"),
    "differences": Columns(f"other other_model ratio {_INTERVAL}"),
    "heterogeneity": Columns(
        "moderator p ratio_allowed clustered_by named p_given within_areas p_mix", "clusters"
    ),
    "stratified": Columns(
        "moderator level group reference too_small odds_ratio lower upper ratio ratio_lower "
        "ratio_upper against_rest rest_lower rest_upper within_areas within_lower within_upper",
        counts="cases",
    ),
    # Its other columns are copied in later, from tables that have passed the gate.
    "who": Columns(
        "moderator group reference lower upper ratio_lower ratio_upper", means="odds_ratio ratio"
    ),
    "shapes": Columns("feature moderator p named p_given"),
    "partial_averages": Columns(f"moderator level {_INTERVAL}", means="odds_ratio"),
    "contrasts": Columns(f"moderator level reference {_INTERVAL}", means="ratio"),
    "dependence": Columns(f"moderator value {_INTERVAL}", means="odds_ratio"),
    "trends": Columns(f"moderator level reference {_INTERVAL}", means="ratio"),
    "two_way": Columns(
        f"moderator level other_moderator other_level {_INTERVAL}", means="odds_ratio"
    ),
    "settings": Columns(f"setting {_INTERVAL}", means="odds_ratio"),
    "cart": Columns(f"rule {_INTERVAL} r2 low_r2", counts="cases", means="odds_ratio"),
    "importance": Columns(
        "moderator split_proportion lower upper split_probability inclusion_probability mc_error "
        "concentration_rhat concentration_ess"
    ),
    "people": Columns(f"set cases odds_ratio {_INTERVAL}"),  # It is never for sharing.
    "kinds_of_people": Columns(f"area {_INTERVAL}", counts="cases", means="odds_ratio"),
    "areas": Columns(
        f"area name longitude latitude lower upper {_BURDEN} value lowest lowest_lower "
        "lowest_upper lowest_percentile",
        counts=_COUNTS,
        shares="fraction fraction_lower fraction_upper",
        rates=_RATE,
        means="odds_ratio",
    ),
    "area_curves": Columns(
        "exposure area percentile value lower upper reference extrapolated", means="odds_ratio"
    ),
    "spread": Columns("areas spread lower upper explained explained_lower explained_upper"),
    "burden": Columns(f"group {_BURDEN}", _COUNTS, _FRACTION, _RATE),
    "ranges": Columns(f"group area range {_BURDEN}", _COUNTS, _FRACTION, _RATE),
    "years": Columns(f"group area year {_BURDEN}", _COUNTS, _FRACTION, _RATE),
    "scenarios": Columns(
        f"group area scenario {_BURDEN}", f"{_COUNTS} beyond_data", _FRACTION, _RATE
    ),
    "checks": Columns("check odds_ratio lower upper"),
    "waic": Columns(
        "waic se p_waic lppd delta delta_se vs_clr vs_clr_se within_one_se featured loo loo_se "
        "p_loo max_pareto_k trees k base power sparse min_leaf prior finished mc_se tie",
        own_rule="high_pareto_k",
    ),
    "diagnostics": Columns(f"parameter mean sd lower upper {_CONVERGENCE}"),
    "acceptance": Columns("move proposals acceptance"),
}


def undeclared(tables: Mapping[str, pd.DataFrame], moderators: list[str]) -> Iterator[str]:
    """Name each table, and each column, that `COLUMNS` lacks."""
    for name, table in tables.items():
        if name not in COLUMNS:
            yield f"the table '{name}'"
            continue
        known = {*_KEYS.split(), *COLUMNS[name].names}
        if name == "kinds_of_people":
            known |= {*moderators, *(f"{each} (moderator)" for each in moderators)}
        yield from (f"the column '{c}' of the table '{name}'" for c in table if c not in known)
