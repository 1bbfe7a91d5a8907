"""How often each moderator is named in the paper's two scenarios, and one that does not matter."""

import argparse

import pandas as pd

import clbart
from clbart._simulation.scenarios import BETA, MODERATORS, SCENARIOS

TRUE = {"cart": MODERATORS[:3], "friedman": MODERATORS[:5]}


def replicate(scenario: str, seed: int) -> pd.Series:
    """Say which true moderators one study names, and whether it names another or would have."""
    table = clbart.heterogeneity(
        SCENARIOS[scenario](seed=seed),
        strata="set",
        outcome="case",
        exposure="z",
        confounders=list(BETA.index),
        moderators=MODERATORS,
    ).set_index("moderator")
    others = table.loc[[name for name in MODERATORS if name not in TRUE[scenario]]]
    false = {"another": others["named"].any(), "another, each alone": (others["p"] <= 0.05).any()}
    return pd.concat([table.loc[TRUE[scenario], "named"], pd.Series(false)])


def main() -> None:
    """Print the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(TRUE))
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    for scenario in arguments.scenarios:
        named = pd.DataFrame([replicate(scenario, seed) for seed in range(arguments.replicates)])
        print(f"{scenario}, of {len(named)}: {named.sum().to_dict()}", flush=True)


if __name__ == "__main__":
    main()
