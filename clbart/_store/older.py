"""What formats 1 to 3 stored, brought to today's form as it is read. Nothing else knows of them.

Their draws and checkpoints are laid out as today's. What their data lack stays lacking, and
`FitData` says so: ``absolute``, ``days``, ``formulas`` and ``person_time.is_complete``. Their runs
keep the ``earlier_model``, which has no mimics or areas' mixes, and they are not ``adaptive``.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from clbart._base.arrays import Floats
from clbart._base.notes import About, Count, Note
from clbart._data.areas import numbered
from clbart._data.person_time import PersonTime, totals_of
from clbart._data.terms import Term
from clbart._design.populations.observation import observe
from clbart._design.sets.matched import UNVARYING
from clbart._settings.model import POOLED

ARRAYS_OF_FORMAT_1 = ("ids", "controls", "weight", "codes", "exposure", "confounders")
LACKING_ATTRIBUTES: dict[str, Any] = {"formulas": [], "trend_knots": None}

_SEEN = " Seen in the data: "
_QUOTING = [  # Formats 1 and 2 quote the records in mid-sentence.
    (r"(In '.*', \S+ values? did not look like one ICD code), such as (?P<seen>.*)\.", r"\1."),
    (r"(In '.*?', )these (spellings were read as one label): (?P<seen>.*)\.", r"\1some \2."),
    (r"(In '.*?', labels that differ only in punctuation stay apart): (?P<seen>.*)\.", r"\1."),
    (r"('.*' holds digits as text), such as (?P<seen>'.*')(, and is read as .*)", r"\1\3"),
    (r"('.*' has) (?P<seen>\S+), (far from its other values, .*)", r"\1 a value \3"),
    (r"(.*), among them (?P<seen>.*)(\. If that is no value, .*)", r"\1\3"),
    (r"(.*, since some have no label) \((?P<seen>.*)\)(\. If they are categories.*)", r"\1\3"),
    (r"(There is no case) (?P<seen>.*)(, which is too few for chance.*)", r"\1 on some days\3"),
    (r"(Left out the footer of .*), which starts (?P<seen>'.*')\.", r"\1."),
]
_COUNT = r"(?<![\d.,])(\d[\d,]*) ((?:[a-z]+ )?(?:case|set|row|value|day))s?\b"
_ABOUT = {
    About.CURVE: r"There is no term '|The effect of '|The spline in |exposure\.",
    About.SUBGROUPS: r"Subgroup '|The subgroups by ",
    About.UNVARYING: f".*{UNVARYING}",
}


def read_note(sentence: str, version: int) -> Note:
    """Find the grid's point, the kind, the counts and the examples in a stored sentence."""
    words, _, seen = sentence.partition(_SEEN)
    seen, variant = seen.removesuffix("."), ""
    for pattern, general in _QUOTING if version < 3 else ():
        if not seen and (found := re.fullmatch(pattern, words, re.DOTALL)):
            words, seen = found.expand(general), found["seen"]
    if found := re.fullmatch(r"With ([^:]+=[^:]+): (.*)", words, re.DOTALL):
        variant, words = found.groups()
    about = next((kind for kind, start in _ABOUT.items() if re.match(start, words)), About.INPUT)
    first, *rest = re.split(_COUNT, words)
    parts: list[str | Count] = [first]
    for number, noun, following in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        parts += [Count(int(number.replace(",", "")), noun), following]
    return Note(*parts, about=about, seen=[seen], variant=variant)


def upgrade_manifest(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Give the content of ``run.json`` today's keys, and its notes their fields."""
    for each in (content, *content["subgroups"]):
        each["notes"] = [vars(read_note(note, version)) for note in each["notes"]]
        if "days" in each:
            each["patterns"] = each.pop("days")
    return content | {"earlier_model": True}


def from_format_1(attributes: Mapping[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """Give each control's difference from its case a pattern, and all the cases pattern 0."""
    exposure = values.pop("exposure")
    return values | {
        "terms": [Term(attributes["exposure"])],
        "surfaces": [],
        "case_pattern": np.zeros(len(values["weight"]), np.int64),
        "control_pattern": np.arange(1, len(exposure) + 1),
        "exposures": np.append(0.0, exposure)[None],
        "confounders": np.pad(values["confounders"], [(0, 0), (1, 0)]),
        "absolute": False,
    }


def _person_time(people: Floats, values: Mapping[str, Any], is_pooled: bool) -> PersonTime:
    """Make what can be made of format 3, which has a population for each area with a case."""
    areas, month = values["areas"], values["calendar"][1] - 1
    years = np.arange(month.min() // 12, month.max() // 12 + 1)
    month, cases = month - 12 * years[0], np.zeros((len(people), 12 * len(years)))
    np.add.at(cases, (areas.of_set, month), values["weight"])
    in_study = np.isin(np.arange(cases.shape[1]), np.arange(month.min(), month.max() + 1))
    seen = observe(np.tile(30.0 * in_study, (len(people), 1)), cases)
    by_year = cases.reshape(len(people), -1, 12).sum(axis=2).T
    if rest := values.get("unvarying"):
        known = (rest.area >= 0) & np.isin(rest.year, years)
        np.add.at(by_year, (rest.year[known] - years[0], rest.area[known]), rest.weight[known])
    totals = totals_of(people * seen.years, by_year) * is_pooled
    any_bin = np.zeros((len(values["codes"]), 1), np.uint8)
    everybody = any_bin, ~any_bin, totals.sum(axis=2, keepdims=True), np.array([0])
    return PersonTime(years, np.flatnonzero(seen.season) + 1, areas.code, totals, *everybody)


def upgrade_data(
    root: Mapping[str, Any], attributes: Mapping[str, Any], values: dict[str, Any]
) -> dict[str, Any]:
    """Complete the fields of some data, given the attributes of their hierarchy and their own."""
    values.setdefault("earlier_model", True)
    if "area_effects" not in attributes:  # Format 2 only numbered the areas.
        if "calendar" in values:
            values["areas"] = numbered(values["calendar"][0]).among(np.arange(len(values["ids"])))
        values["only_varying"] = any(UNVARYING in note for note in root.get("notes", []))
    if len(people := values.pop("areas_population", ())):
        values["person_time"] = _person_time(people[0], values, root.get("subgroup") == POOLED)
    return values


def why_data_differ(release: str | None, is_relative: bool, new_notes: list[str]) -> str:
    """Explain how the same files and study can give other data than they gave an old release."""
    if release == "0.2.0" and is_relative:
        return (
            f"The run was made by clbart {release}, whose relative scale was of the whole series, "
            "even of areas and seasons with no case. If your files and study are unchanged, that "
            "is why. 'clbart resume' still carries it on. "
        )
    if release != "0.1.0":
        return ""
    notes = f"New notes: {' '.join(new_notes[:3])} " * bool(new_notes)
    return (
        f"The run was made by clbart {release}, which misread some inputs that this version reads "
        "differently, such as missing counts, dates, labels, diagnosis codes and formulas. If your "
        "files and study are unchanged, that is why, and the stored results may be wrong, though "
        f"they still open. See the notes of 'clbart check', and the manual's page on upgrading. "
        f"{notes}"
    )
