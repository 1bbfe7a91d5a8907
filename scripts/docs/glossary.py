"""Linking a page's first use of each of the glossary's words to its entry."""

import os
import re
from pathlib import Path

_SPELLINGS = {
    "Area effects": r"area effects?",
    "BART": r"(?<!CL-)BART",
    "Burden": r"burdens?",
    "Centre": r"(?<=the )centre|(?<=its )centre|(?<=curve's )centre",
    "Chain": r"chains?",
    "Contrast": r"contrasts?",
    "Convergence": r"converged|convergence",
    "Dispersion": r"dispersion",
    "Draw": r"(?<!it )(?<!that )draws(?! (?:a|the|on)\b)",
    "Effective sample size": r"effective (?:sample )?sizes?",
    "Featured model": r"featured",
    "Grid": r"grids?",
    "Homogeneous model": r"homogeneous",
    "Leaf": r"leaf",
    "Matched set": r"matched sets?",
    "Moderator": r"moderators?",
    "Monte Carlo error": r"Monte Carlo errors?",
    "Partial average": r"partial averages?",
    "Posterior": r"posterior",
    "Prior": r"priors?",
    "R-hat": r"R-hat",
    "Ray": r"Ray",
    "Referent day": r"referent days?",
    "Shared noise": r"shared noise|shares? noise",
    "Side": r"sides? of (?:a|the) curve|curve's (?:two )?sides?",
    "Stratified estimate": r"stratified (?:estimates?|odds ratios?)",
    "Study file": r"study files?",
    "Subgroup": r"subgroups?",
    "Summary tree": r"summary trees?",
    "Term": r"terms?",
    "Trait": r"traits?",
    "WAIC": r"WAIC",
    "Warm-up": r"warm-up",
    "Worker": r"workers?|driver",
}
"""The entries whose words must be linked. The others are explained where they are used."""

_NOT_PROSE = r"```.*?```|``.*?``|`[^`\n]*`|<!--.*?-->|^#[^\n]*|\]\([^)\n]*\)|\"[^\"\n]*\"|^>[^\n]*"
_EXPLAINED = r"\[[^\]\n]*\]\(|\*\*[^*\n]*\*\*"


def _anchor(heading: str) -> str:
    return heading.lower().replace(" ", "-")


def _spans(pattern: str, text: str) -> list[range]:
    return [range(*found.span()) for found in re.finditer(pattern, text, re.DOTALL | re.MULTILINE)]


def with_links(text: str, page: Path, glossary: Path) -> str:
    """Link each word's first use in prose, unless it is a link already, or is defined in bold."""
    if page == glossary:
        return text
    target = Path(os.path.relpath(glossary, page.parent)).as_posix()
    for heading, spelling in _SPELLINGS.items():
        skipped, explained = _spans(_NOT_PROSE, text), _spans(_EXPLAINED, text)
        flags = re.NOFLAG if spelling[-1].isupper() or heading == "Ray" else re.IGNORECASE
        uses = re.finditer(rf"(?<![\w.-])(?:{spelling})(?![\w-])", text, flags)
        first = next((use for use in uses if not any(use.start() in s for s in skipped)), None)
        if first and not any(first.start() in span for span in explained):
            link = f"[{first[0]}]({target}#{_anchor(heading)})"
            text = text[: first.start()] + link + text[first.end() :]
    return text
