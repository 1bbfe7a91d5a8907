"""Whether chains have converged."""

import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats
from clbart._base.errors import listing
from clbart._posterior.effects import importance
from clbart._posterior.sample import Sample
from clbart._sampler.model import MAX_LEAVES
from clbart._settings.model import SamplerSettings

GOOD_RHAT = 1.01
GOOD_ESS = 400
_FEWEST_DRAWS = 8
_WORDS = {
    "tau_bar": "the average effect",
    "loglik": "the likelihood",
    "sigma_mu": "the trees",
    "mean_nodes": "the trees",
    "area_sd": "the areas' effects",
    "beta": "the coefficient",
}


def _monitored(sample: Sample) -> Iterator[tuple[str, str | None, Floats]]:
    """Yield each monitored quantity's name, its term if it has one, and its draws."""
    terms = sample.by_term()
    for position, (term, own) in enumerate(terms.items()):
        suffix, forest = f"[{term}]" if len(terms) > 1 else "", own.forest
        yield f"tau_bar{suffix}", term, forest.tau_bar
        if position == 0:
            yield "loglik", None, sample.draws.loglik
        if sample.model is not None:
            yield f"sigma_mu{suffix}", term, forest.sigma_mu
            yield f"mean_nodes{suffix}", term, forest.mean_nodes()
    reported, further = sample.data.coding.reported, sample.data.coding.further
    for direction, forest in zip(further, sample.draws.forests[len(reported) :], strict=False):
        if sample.model is not None:
            yield f"sigma_mu[{direction.name}]", None, forest.sigma_mu
    for each, forest in zip([*reported, *further], sample.draws.forests, strict=False):
        if sample.data.area_effects and (sample.term is None or each.name in terms):
            owner = each.name if each.name in terms else None
            yield f"area_sd[{each.name}]", owner, forest.area_effect.std(axis=1, dtype=float)
    for name, column in zip(sample.data.coding.confounder_names, sample.draws.beta.T, strict=False):
        yield f"beta[{name}]", None, column


def traces(sample: Sample) -> dict[str, Floats]:
    """Return the monitored quantities, each as (chain, draw)."""
    return {name: sample.by_chain(values) for name, _, values in _monitored(sample)}


def owners(sample: Sample) -> dict[str, str]:
    """Return the term of each monitored quantity, or "" if they all share it."""
    return {name: term or "" for name, term, _ in _monitored(sample)}


def _statistics(values: Floats) -> tuple[float, float, float]:
    """Return rank R-hat and the bulk and tail effective sizes."""
    from arviz_stats.base import array_stats

    if values.shape[1] < _FEWEST_DRAWS or np.ptp(values) == 0:
        return np.nan, np.nan, np.nan
    # ArviZ wants two chains for R-hat, so a lone one is compared with its own other half.
    chains = values if len(values) > 1 else values[0, : values.size // 2 * 2].reshape(2, -1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return (
            float(array_stats.rhat(chains)),
            float(array_stats.ess(values, method="bulk")),
            float(array_stats.ess(values, method="tail", prob=(0.05, 0.95))),
        )


def summary(sample: Sample) -> pd.DataFrame:
    """Tabulate each monitored quantity's posterior, and whether it has converged."""
    monitored = traces(sample)
    table = pd.DataFrame(
        [
            (
                values.mean(),
                values.std(),
                *np.quantile(values, [0.025, 0.975]),
                *_statistics(values),
            )
            for values in monitored.values()
        ],
        index=pd.Index(list(monitored), name="parameter"),
        columns=["mean", "sd", "lower", "upper", "rhat", "ess_bulk", "ess_tail"],
    )
    enough = table[["ess_bulk", "ess_tail"]].min(axis=1) >= GOOD_ESS
    table["converged"] = (table["rhat"] <= GOOD_RHAT) & enough
    table["converged"] |= table.index.str.startswith("mean_nodes") & (table["sd"] == 0)  # no split
    return table


def is_long_enough(sample: Sample, sampler: SamplerSettings) -> bool:
    """Say whether a fit meets the user's targets or, if there are none, has converged."""
    table = summary(sample)
    if not sampler.has_target:
        return bool(table["converged"].all())
    table = table[table["sd"] > 0]
    return bool(
        len(table)
        and (table["rhat"] <= (sampler.target_rhat or np.inf)).all()
        and (table[["ess_bulk", "ess_tail"]].min(axis=1) >= (sampler.target_ess or 0)).all()
    )


def _in_words(names: Iterable[str]) -> list[str]:
    """Say what some monitored quantities are, each once."""
    found = []
    for kind, _, subject in (name.partition("[") for name in names):
        subject, columns = re.subn(r"\[v\d+\.l\d+\]$", "", subject[:-1])  # of a cross-basis
        found.append(("the curve" if columns else _WORDS[kind]) + f" of {subject}" * bool(subject))
    return list(dict.fromkeys(found))


def problems(sample: Sample, table: pd.DataFrame) -> list[str]:
    """Say in plain words why a fit, with this `summary`, should not be relied on."""
    found = []
    poor = table[~table["converged"]]
    if poor["rhat"].isna().any():
        found.append("There are too few distinct draws to tell whether the chains converged.")
    elif len(poor):
        found.append(
            f"The chains have not converged for {listing(_in_words(poor.index), 4)}: the worst "
            f"R-hat is {poor['rhat'].max():.3f} (want at most {GOOD_RHAT}) and the smallest "
            f"effective sample size is {poor[['ess_bulk', 'ess_tail']].min().min():.0f} "
            f"(want {GOOD_ESS})."
        )
    if max(forest.leaves.max() for forest in sample.draws.forests) == MAX_LEAVES:
        found.append(
            f"A tree reached the limit of {MAX_LEAVES} leaves, which cuts the prior short. "
            "Use more trees or a larger model.power."
        )
    return found


def monte_carlo_error(values: Floats) -> float:
    """Return the standard error of a mean over draws (chain, draw); NaN if that cannot be told."""
    from arviz_stats.base import array_stats

    if values.shape[1] < _FEWEST_DRAWS or not np.ptp(values) > 0:
        return np.nan
    return float(array_stats.mcse(values, method="mean"))


def monitored_importance(sample: Sample) -> pd.DataFrame:
    """Tabulate importance, with the largest Monte Carlo error of each moderator's three measures.

    They all follow the sparse prior's concentration, so its R-hat and effective size are given too.
    """
    forest, counts = sample.forest, sample.forest.split_count()
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    errors = [
        [monte_carlo_error(sample.by_chain(column)) for column in measure.T]
        for measure in (shares, forest.split_prob, 1.0 * (counts > 0))
    ]
    rhat, ess, _ = _statistics(sample.by_chain(forest.concentration))
    return importance(sample).assign(
        mc_error=np.fmax.reduce(errors), concentration_rhat=rhat, concentration_ess=ess
    )


def acceptance(sample: Sample) -> pd.DataFrame:
    """Tabulate each kind of proposal after warm-up, over all chains."""
    totals = {move: np.sum([t[move] for t in sample.tallies], axis=0) for move in sample.tallies[0]}
    rows = [(move, n, accepted / n) for move, (n, accepted) in totals.items() if n]
    return pd.DataFrame(rows, columns=["move", "proposals", "acceptance"])
