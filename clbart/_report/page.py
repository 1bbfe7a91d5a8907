"""``report.html``: one file, with no script, no outside reference and no individual's record."""

import base64
import functools
import itertools
import re

import jinja2
import pandas as pd

from clbart._base.version import __version__
from clbart._posterior import criteria, diagnostics
from clbart._posterior.cart import LOW_R2
from clbart._report import burden, findings, shapes, who
from clbart._report.abstract import abstract
from clbart._report.display import is_numeric, readable
from clbart._report.methods import featuring, methods
from clbart._report.pictures import Pictures
from clbart._report.references import cited
from clbart._report.results import DataAssessment, Results
from clbart._report.words import Words
from clbart._settings.model import POOLED

_MOST_ROWS = 400


def _of_named(rows: pd.DataFrame, assessment: DataAssessment) -> pd.DataFrame:
    """Keep everybody's rows, and those of the moderators that any test names."""
    verdicts = (assessment.verdicts | assessment.shapes).values()
    groups = [
        group for each in verdicts for name in each.named for group in assessment.groups[name]
    ]
    return rows[rows["group"].isin([POOLED, *groups])] if len(rows) else rows


def _without_curves(rows: pd.DataFrame, assessment: DataAssessment) -> pd.DataFrame:
    """Leave out a cross-basis's coefficients, which mean nothing one by one."""
    columns = [name for surface in assessment.surfaces for name in surface.column_names]
    if "confounder" in rows:
        return rows[~rows["confounder"].isin(columns)]
    return rows[
        ~(rows["parameter"].isin([f"beta[{name}]" for name in columns]) & rows["converged"])
    ]


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "embedded": lambda picture: base64.b64encode(picture.png).decode(),
        "readable": readable,
        "without_blanks": lambda shown: shown.loc[:, (shown != "").any()],
        "of_named": _of_named,
        "without_curves": _without_curves,
    }
    environment.tests["numeric"] = is_numeric
    environment.globals["most_rows"] = _MOST_ROWS
    return environment.get_template("report.html.jinja")


def _numbered(page: str) -> str:
    """Number the tables and the figures, whose captions begin with that word."""
    counts = {kind: itertools.count(1) for kind in ("Table", "Figure")}
    return re.sub('"number">(Table|Figure)', lambda m: f"{m[0]} {next(counts[m[1]])}.", page)


def render_page(results: Results, pictures: Pictures) -> str:
    """Fill in the templates; everything that comes from the user is escaped."""
    paragraphs = methods(results)
    page = _template().render(
        results=results,
        manifest=results.manifest,
        study=results.manifest.study,
        words=Words(results),
        words_of=functools.cache(functools.partial(Words, results)),
        abstract=abstract(results),
        overview=pictures.overview,
        by_subject=pictures.by_subject,
        multiplicity=findings.multiplicity(results),
        intervals=findings.intervals(results),
        methods=paragraphs,
        references=cited(paragraphs),
        findings=findings.findings(results),
        grid_verdict=findings.grid_verdict,
        scenario_sentences=burden.scenario_sentences,
        rate_basis=burden.rate_basis,
        lowest_point=shapes.lowest_point,
        assumptions=burden.ASSUMPTIONS,
        remedy=findings.REMEDY,
        who=who,
        featuring=featuring(results),
        criteria=criteria,
        diagnostics=diagnostics,
        low_r2=LOW_R2,
        version=__version__,
    )
    return _numbered(page)
