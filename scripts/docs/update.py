"""Bring the generated parts of the manual up to date.

    python scripts/docs/update.py

It rewrites what stands between a page's `<!-- generated: NAME -->` and `<!-- end -->`, from the
docstrings. It links the first use of each of the glossary's words on a page, and wraps the prose.
"""

import re
from pathlib import Path

import glossary
import python_reference
import r_reference
import study_reference
import wrapping

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
_PARTS = {
    "commands": study_reference.commands,
    "keys": study_reference.keys,
    "python": python_reference.reference,
    "r": lambda: r_reference.reference(ROOT / "scripts" / "R" / "R"),
}
_GENERATED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def up_to_date(page: Path) -> str:
    """Return what a page should hold."""
    text = page.read_text(encoding="utf-8")
    text = _GENERATED.sub(lambda found: f"{found[1]}\n{_PARTS[found[2]]()}\n\n{found[3]}", text)
    text = glossary.with_links(wrapping.unwrapped(text), page, DOCS / "explanation" / "glossary.md")
    return wrapping.wrapped(text)


def main() -> None:
    """Rewrite the pages that are out of date."""
    for page in sorted(DOCS.rglob("*.md")):
        if (text := up_to_date(page)) != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8", newline="\n")
            print(f"Updated {page.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
