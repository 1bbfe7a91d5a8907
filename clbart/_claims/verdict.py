"""What may be claimed of each term, from its test and from WAIC."""

from dataclasses import dataclass, field

import numpy as np

from clbart._claims.heterogeneity import CLEAR, GUARDED, WEAK, Guards, ScoreTest, Tester

_EXPLAINS = 0.01  # What misleads WAIC misleads an unguarded test at least so much.
_MOST_RIVALS_TRIED = 40


@dataclass
class HeterogeneityVerdict:
    """The evidence that one term's effect differs between people."""

    test: ScoreTest
    evidence: str  # clear, weak or none
    lacks_bend: bool
    traps: list[str] = field(default_factory=list)  # the `Guards` that explain what WAIC finds
    rival: str | None = None  # the column that leaks most
    interaction: bool = False  # whether its evidence is only that of `is_interaction`


def _traps(tester: Tester, k: int) -> list[str]:
    """Name the guards without which the test would find a difference."""
    if tester.test(k, Guards(False, False, False)).p > _EXPLAINS:
        return []
    without = {name: tester.test(k, GUARDED._replace(**{name: False})).p for name in Guards._fields}
    if alone := [name for name, p in without.items() if p <= WEAK]:
        return sorted(alone, key=without.__getitem__)
    # Two traps may be at work, or two guards may each be enough for one.
    only = {name: Guards(False, False, False)._replace(**{name: True}) for name in Guards._fields}
    with_only = {name: tester.test(k, guards).p for name, guards in only.items()}
    return [max(with_only, key=with_only.__getitem__)]


def _rival(tester: Tester, k: int) -> str | None:
    """Find the column that, guarded against alone, takes most of the difference away."""
    rivals = tester.null().rivals(k)[:_MOST_RIVALS_TRIED]
    p = [tester.test(k, rivals=[j]).p for j in rivals]
    return tester.null().name(rivals[int(np.argmax(p))]) if p else None


def judge(tester: Tester, waic_evidence: str) -> list[HeterogeneityVerdict]:
    """Grade every term. If only WAIC finds a difference, look for the traps that may mislead it."""
    verdicts = []
    for k in range(len(tester.data.terms)):
        test = tester.test(k)
        evidence = "clear" if test.p <= CLEAR else "weak" if test.p <= WEAK else "none"
        verdicts.append(HeterogeneityVerdict(test, evidence, tester.lacks_bend(k)))
    if waic_evidence not in ("clear", "weak") or any(v.evidence != "none" for v in verdicts):
        return verdicts
    for k, verdict in enumerate(verdicts):
        verdict.traps = _traps(tester, k)
        verdict.rival = _rival(tester, k) if "leak" in verdict.traps else None
    return verdicts


def is_interaction(verdicts: list[HeterogeneityVerdict], waic_evidence: str) -> bool:
    """Say whether WAIC finds what neither a trap nor a single split of any term explains."""
    return waic_evidence == "clear" and all(v.evidence == "none" and not v.traps for v in verdicts)
