"""Writing a run's tables, figures and page."""

import re

from clbart._reducer.results import Results
from clbart._report.display import to_csv
from clbart._report.page import render_page
from clbart._report.pictures import Pictures
from clbart._store.folder import Folder
from clbart._store.format import slug

_LISTING = ".results"  # what was written last time, so that only our own stale files are removed


def write_results(folder: Folder, results: Results, pictures: Pictures) -> None:
    """Write ``tables/``, ``figures/`` and ``report.html``, replacing earlier ones."""
    before = set((folder.read(_LISTING) or b"").decode().split())
    files = {f"tables/{name}.csv": to_csv(table) for name, table in results.tables.items()}
    by_file = dict(pictures.overview)
    for (subgroup, subject), kinds in pictures.by_subject.items():
        named = not isinstance(results.manifest.study.exposure, str)
        prefix = f"{slug(subgroup)}_{slug(subject)}" if named else slug(subgroup)
        by_file |= {f"{prefix}_{kind}": picture for kind, picture in kinds.items()}
    for name, picture in by_file.items():
        files |= {f"figures/{name}.png": picture.png, f"figures/{name}.pdf": picture.pdf}
    folder.write_all(files | {"report.html": render_page(results, pictures).encode()})
    written = {*files, "report.html"}
    for name in before - written:
        if re.fullmatch(r"(tables|figures)/[\w-]+\.\w+", name):
            folder.delete(name)
    folder.write(_LISTING, "\n".join(sorted(written)).encode())
