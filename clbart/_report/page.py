"""``report.html``: one file, with no script, no outside reference and no individual's record."""

import base64
from importlib import resources

import jinja2

from clbart._posterior import criteria, diagnostics
from clbart._posterior.cart import LOW_R2
from clbart._reducer.results import Results
from clbart._report import findings
from clbart._report.display import is_numeric, readable
from clbart._report.methods import methods
from clbart._report.pictures import Pictures
from clbart._version import __version__


def render_page(results: Results, pictures: Pictures) -> str:
    """Fill in the template; everything that comes from the user is escaped."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["embedded"] = lambda picture: base64.b64encode(picture.png).decode()
    environment.filters["readable"] = readable
    environment.tests["numeric"] = is_numeric
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        results=results,
        manifest=results.manifest,
        study=results.manifest.study,
        overview=pictures.overview,
        by_subject=pictures.by_subject,
        multiplicity=findings.multiplicity(results),
        intervals=findings.intervals(results),
        methods=methods(results),
        findings=findings.findings(results),
        grid_verdict=findings.grid_verdict,
        remedy=findings.REMEDY,
        criteria=criteria,
        diagnostics=diagnostics,
        low_r2=LOW_R2,
        version=__version__,
    )
