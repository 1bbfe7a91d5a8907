"""When WAIC finds differences that the test does not: the likely cause, and how to model it."""

import re
from typing import Any

import yaml

from clbart._claims.scores import FAR_HALF
from clbart._claims.verdict import HeterogeneityVerdict
from clbart._study.schema import Study


def _variable(text: str) -> str:
    """Find the column that a term or one of its columns is made from, evaluating nothing."""
    found = re.search(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]*[(:])", text)
    return (found[1] or found[2]) if found else text


def _lines(settings: dict[str, Any]) -> str:
    flow = {"default_flow_style": True, "sort_keys": False, "allow_unicode": True, "width": 1000}
    return "\n".join(yaml.safe_dump({key: value}, **flow)[1:-2] for key, value in settings.items())


def explain(
    study: Study, term: str, verdict: HeterogeneityVerdict, dispersion: float
) -> tuple[str, str]:
    """Return a sentence or two, and the lines of a study file that they refer to."""
    named = isinstance(study.exposure, dict)
    name = term if named else _variable(study.exposure)
    exposure = dict(study.exposure) if named else {name: study.exposure}
    causes, changes, also = [], dict[str, Any](), ""
    for trap in verdict.traps:
        if trap == "bend":
            causes.append(
                f"the effect of {name} is not a straight line, and groups differ in exposure"
            )
            own = exposure[name]
            curve = own if isinstance(own, dict) else {"curve": _variable(str(own))}
            exposure[name] = {key: value for key, value in curve.items() if key != "linear"}
            changes["exposure"] = exposure
        elif trap == "leak" and verdict.rival == FAR_HALF:
            causes.append("people differ elsewhere on the curve, perhaps only in the lags' shares")
        elif trap == "leak":
            column = verdict.rival or ""
            rival = _variable(column)
            causes.append(f"it is the effect of {rival}, which goes with {name}, that differs")
            if isinstance(exposure.get(rival), dict):
                exposure[rival] = exposure[rival] | {"varies": True}
            elif rival not in exposure:
                curved = re.match(r"(splines::)?(ns|bs|cr|poly)\(", column)
                exposure[rival] = {"curve": rival} if curved else column
                also = f", take {rival} out of the confounders"
            changes["exposure"] = exposure
        else:
            causes.append("cases share noise, so they hold less information than the model assumes")
            changes |= {"dispersion": "auto"} if dispersion == 1 else {}
    sentence = f"WAIC favours the trees, but the likely cause is that {'; or that '.join(causes)}."
    if not changes:
        beyond = " Noise that lasts for days is beyond what a dispersion covers."
        return sentence + beyond * ("noise" in verdict.traps), ""
    return f"{sentence} To model that{also}{' and' if also else ','} set:", _lines(changes)
