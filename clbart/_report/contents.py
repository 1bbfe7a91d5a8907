"""`results.json`: the findings, and what the tables and figures hold, for other programs."""

import hashlib
import itertools
import json
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from clbart._base.version import __version__
from clbart._report import findings
from clbart._report.abstract import abstract
from clbart._report.results import Results
from clbart._report.words import Words

_LARGEST_EXACT = 2**53


class FigureEntry(NamedTuple):
    """What a figure shows. One across the subgroups has neither a subgroup nor a subject."""

    kind: str
    subgroup: str | None = None
    subject: str | None = None  # a term or a curve


def _column_type(column: pd.Series) -> str:
    """Say how to read a column back. A whole number that a float would round is text."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "integer" and not column.dropna().between(-_LARGEST_EXACT, _LARGEST_EXACT).all():
        return "text"
    if kind in ("integer", "floating", "mixed-integer-float"):
        return "number"
    return "logical" if kind == "boolean" else "text"


def list_contents(
    results: Results, files: Mapping[str, bytes], figures: Mapping[str, FigureEntry]
) -> bytes:
    """Encode it. It has no sentence that the page lacks, and so is as fit to share.

    A table's digest tells a reader if a spreadsheet has since saved its file in another form.
    """
    labels = Words(results).labels
    contents = {
        "version": __version__,
        "title": results.manifest.study.title,
        "synthetic": results.manifest.study.synthetic,
        "finished": not results.unfinished,
        "converged": not results.problems,
        "abstract": {heading: " ".join(said) for heading, said in abstract(results).items()},
        "findings": [
            {
                "subgroup": each.subgroup,
                "term": each.term,
                "name": each.name,
                "evidence": each.evidence,
                "text": " ".join(itertools.chain(*each.parts)),
                "settings": each.lines,
                "cautions": " ".join(each.cautions),
            }
            for each in findings.findings(results)
        ],
        "remarks": f"{findings.intervals(results)} {findings.multiplicity(results)}".strip(),
        "notes": list(map(labels.prose, results.notes)),
        "tables": {
            name: {
                "types": [_column_type(column) for _, column in table.items()],
                "md5": hashlib.md5(files[f"tables/{name}.csv"], usedforsecurity=False).hexdigest(),
            }
            for name, table in results.tables.items()
        },
        "figures": [{"file": name, **entry._asdict()} for name, entry in figures.items()],
    }
    return json.dumps(contents, ensure_ascii=False, indent=1).encode()
