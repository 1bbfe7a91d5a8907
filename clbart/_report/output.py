"""Writing a run's tables, figures and page."""

import functools
from collections.abc import Iterator, Mapping

import pandas as pd

from clbart._base.arrays import pieces
from clbart._report.axes import Picture
from clbart._report.contents import FigureEntry, list_contents
from clbart._report.display import to_csv
from clbart._report.page import render_page
from clbart._report.pictures import Pictures
from clbart._report.results import Results
from clbart._store import published
from clbart._store.folder import Folder
from clbart._store.format import slug
from clbart._workers.pool import Pool

_ROWS_AT_ONCE = 100_000


def _encode(tables: Mapping[str, pd.DataFrame], pool: Pool, at_once: int) -> dict[str, bytes]:
    """Encode the tables; a long one a piece at a time, wherever there is a free core."""
    files = {name: to_csv(table) for name, table in tables.items() if len(table) <= at_once}
    for name in sorted(tables.keys() - files.keys()):
        table = tables[name]
        parts = ((table.iloc[rows], not rows.start) for rows in pieces(len(table), at_once))
        calls = [(f"Writing {name}.csv", functools.partial(tuple, part)) for part in parts]
        files[name] = b"".join(piece for _, piece in sorted(pool.map(to_csv, calls)))
    return {f"tables/{name}.csv": content for name, content in files.items()}


def _name_figures(
    results: Results, pictures: Pictures
) -> Iterator[tuple[str, FigureEntry, Picture]]:
    """Yield each figure with the name of its files, and what it shows."""
    for kind, picture in pictures.overview.items():
        yield kind, FigureEntry(kind), picture
    named = results.manifest.study.terms.named
    for (subgroup, subject), kinds in pictures.by_subject.items():
        prefix = f"{slug(subgroup)}_{slug(subject)}" if named else slug(subgroup)
        for kind, picture in kinds.items():
            yield f"{prefix}_{kind}", FigureEntry(kind, subgroup, subject), picture


def write_results(
    folder: Folder, results: Results, pictures: Pictures, pool: Pool, at_once: int = _ROWS_AT_ONCE
) -> None:
    """Write ``tables/``, ``figures/``, ``results.json`` and the page, replacing earlier ones."""
    files = _encode(results.tables, pool, at_once)
    figures = {}
    for name, entry, picture in _name_figures(results, pictures):
        figures[name] = entry
        files |= {f"figures/{name}.png": picture.png, f"figures/{name}.pdf": picture.pdf}
    files[published.CONTENTS] = list_contents(results, files, figures)
    files[published.PAGE] = render_page(results, pictures).encode()
    published.replace(folder, files)
