"""When WAIC finds differences that the test does not: the likely cause, and how to model it.

Lines are offered only if the study is still valid with them. Otherwise there is only the cause.
"""

import copy
import dataclasses
import re
from typing import Any

import yaml

from clbart._base.errors import InputError
from clbart._claims.scores import ELSEWHERE
from clbart._claims.traps import Traps
from clbart._formulas.formula import Terms
from clbart._settings.compose import to_settings
from clbart._settings.exposure import DEFAULT_KNOTS, GRID_KEYS
from clbart._settings.model import PAPER
from clbart._settings.overrides import place
from clbart._settings.study import Study

HOW_TO_PASTE = (
    "put this in the study file, in place of any line with the same key, and run it with "
    "--overwrite or a new output:"
)

Changes = dict[str, Any]
"""New values of a study's settings, by dotted key."""


def as_lines(changes: Changes) -> str:
    """Write settings as lines of a study file."""
    flow = {"default_flow_style": True, "sort_keys": False, "allow_unicode": True, "width": 1000}
    return "\n".join(yaml.safe_dump({key: value}, **flow)[1:-2] for key, value in changes.items())


def _variables(formula: Any) -> list[str]:
    """List the columns that a formula reads, evaluating nothing."""
    try:
        return Terms(formula, "").variables
    except InputError:  # An earlier release took it.
        return []


def _summands(formula: str) -> list[str]:
    """Split a formula at each + that is outside brackets and quotes."""
    parts, depth = [""], 0
    for piece in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", formula.lstrip("~ "), re.DOTALL):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "+" and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts if part.strip()]


class _Proposal:
    """A study's exposure and confounders, as the remedies change them."""

    def __init__(self, study: Study) -> None:
        self._study, self.changes, self.is_whole = study, Changes(), True
        self.exposure = copy.deepcopy(study.exposure)
        if not isinstance(self.exposure, dict):
            name = next(iter(_variables(study.exposure)), "exposure").replace(":", " ")
            self.exposure = {name: study.exposure}

    def source(self, term: str) -> str:
        """Return the key under ``exposure`` that a term comes from."""
        return term.partition(":")[0] if self._study.terms.named else next(iter(self.exposure))

    def _set(self, name: str, part: Any) -> None:
        self.exposure[name] = part
        self.changes["exposure"] = self.exposure

    def bend(self, name: str, knots: list[int] | None) -> None:
        """Make a straight line a curve."""
        part = self.exposure[name]
        if not isinstance(part, dict):
            columns = _variables(part)
            rivals = set(columns) & set(_variables(self._study.confounders))
            part = {"curve": columns[0]} if len(columns) == 1 and not rivals else None
        if part is None or knots is None:
            self.is_whole = False
            return
        part = {key: value for key, value in part.items() if key not in ("linear", "centre")}
        self._set(name, part | ({} if knots == DEFAULT_KNOTS else {"knots": knots}))

    def let_vary(self, column: str) -> str:
        """Make a column that is only adjusted for a term, and return what it is called."""
        name = re.sub(r"\[[^\[]*\]$", "", column)
        if (source := name.partition(":")[0]) in self.exposure:
            if isinstance(part := self.exposure[source], dict) and name != column:
                self._set(source, part | {"varies": True})
            return source
        columns = _variables(name) or [name]
        summands = _summands(self._study.confounders or "")
        own = [each for each in summands if set(_variables(each)) & set(columns)]
        is_spline = re.match(r"(splines::)?(ns|bs|cr|poly)\(", name)
        if len(columns) > 1 or len(own) != 1 or _variables(own[0]) != columns:
            self.is_whole = False
        elif columns[0] in self.exposure or not (is_spline or name == column):
            self.is_whole = False
        else:
            self._set(columns[0], {"curve": columns[0], "knots": [50]} if is_spline else own[0])
            self.changes["confounders"] = " + ".join(s for s in summands if s != own[0]) or None
        return columns[0] if len(columns) == 1 else name

    def _consequences(self) -> Changes:
        """Return what else must change for the new exposure to be accepted, and mean the same."""
        study, changes = self._study, Changes()
        straight = [
            n for n, p in self.exposure.items() if not isinstance(p, dict) or p.get("linear")
        ]
        before = study.terms.names if study.terms.named else [*self.exposure][:1]
        for key, default in (("increment", 1), ("reference", None)):
            if (given := getattr(study.report, key)) == default:
                continue
            by_name = given if isinstance(given, dict) else dict.fromkeys(before, given)
            kept = {self.source(n): v for n, v in by_name.items() if self.source(n) in straight}
            if kept != given:
                changes[f"report.{key}"] = kept or default
        if study.sampler.method == PAPER:
            changes["sampler.method"] = "fast"
        for key in GRID_KEYS:
            if isinstance(axis := getattr(study.grid, key), list):
                changes[f"grid.{key}"] = {study.terms.curves[0].name: axis}
        return changes

    def checked(self) -> Changes:
        """Return all the changes, or none if the study would be refused."""
        changes = self.changes | (self._consequences() if "exposure" in self.changes else {})
        tree = dataclasses.asdict(self._study)
        for key, value in changes.items():
            place(tree, key, value)
        try:
            to_settings(Study, tree).check()
        except InputError:
            return {}
        return changes if self.is_whole else {}


def explain(
    study: Study, term: str, traps: Traps, dispersion: float, with_lines: bool = True
) -> tuple[str, str]:
    """Return a sentence or two, and any lines of a study file that they refer to."""
    proposal, causes = _Proposal(study), []
    for kind in traps.kinds:
        if kind == "bend":
            name = proposal.source(traps.bent or term)
            causes.append(
                f"the effect of {name} is not a straight line, and groups differ in exposure"
            )
            proposal.bend(name, traps.knots)
        elif kind == "leak" and traps.rival in (None, ELSEWHERE):
            causes.append("people differ elsewhere on the curve, perhaps only in the lags' shares")
        elif kind == "leak":
            rival, name = proposal.let_vary(str(traps.rival)), proposal.source(term)
            other = "the other side" if rival == name else f"{rival}, which goes with {name},"
            causes.append(f"it is the effect of {other} that differs")
        elif kind == "season":
            causes.append("groups have seasons of their own")
        elif kind == "areas":
            causes.append("areas differ, for reasons that need not be their traits")
            proposal.changes["area_effects"] = True
            proposal.changes |= {"sampler.method": "fast"} if study.sampler.method == PAPER else {}
        else:
            causes.append("cases share noise, so they hold less information than the model assumes")
            if dispersion == 1 and study.dispersion == 1:
                proposal.changes["dispersion"] = "auto"
    sentence = f"WAIC favours the trees, but the likely cause is that {'; or that '.join(causes)}."
    if not (with_lines and (changes := proposal.checked())):
        return sentence, ""
    return f"{sentence} To model that, {HOW_TO_PASTE}", as_lines(changes)
