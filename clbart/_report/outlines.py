"""Joining ``report.outlines`` to a study's areas."""

from collections.abc import Iterable

from clbart._base.errors import InputError, counted, with_examples
from clbart._base.notes import Note
from clbart._base.values import names
from clbart._design.crossover.series import area_key
from clbart._files.outlines import Rings, read_outlines
from clbart._settings.study import Study

Outlines = dict[str | None, Rings]
"""By the areas' codes. What belongs to none of them is under None."""


def outlines_of(study: Study, codes: Iterable[str]) -> tuple[Outlines, list[Note]]:
    """Return the outlines, if the study names any, and a note on the areas that lack one."""
    file, wanted = study.report.outlines, {area_key(code): code for code in codes}
    if not file.path:
        return {}, []
    if not study.area_effects:
        raise InputError("report.outlines is for the map of areas' own effects: set area_effects.")
    found: Outlines = {}
    for code, rings in read_outlines(file.path, names(file.by) or study.area_columns):
        found.setdefault(wanted.get(area_key(code)) if code else None, []).extend(rings)
    lacking = [code for code in wanted.values() if not found.get(code)]
    if wanted and len(lacking) == len(wanted):
        said = f"No feature of {file.path} has the code of an area. Check report.outlines.by."
        raise InputError(with_examples(said, lacking))
    note = f"report.outlines has no outline for {counted(len(lacking), 'area')}."
    return found, [Note(note, seen=lacking)] * bool(lacking)
