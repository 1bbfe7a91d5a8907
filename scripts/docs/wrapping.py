"""Wrapping the paragraphs and list items of a page's source."""

import re
import textwrap

WIDTH = 100
_NOT_PROSE = r"\||#|>|<|!\[|\$\$|:::|\[[^\]]*\]:|\s*$"
_ITEM = r"\s*(?:[-*]|\d+\.) "
_UNBROKEN = r"\[[^\]]*\]\([^)]*\)|``.*?``|`[^`]*`| (?:[-+*>#|=]+|\d+[.)])(?= |$)"
"""Links and code stay whole, and no line may begin with what would make it a list or a heading."""


def _is_prose(lines: list[str]) -> list[bool]:
    found, in_code = [], False
    for line in lines:
        is_fence = line.lstrip().startswith("```")
        in_code ^= is_fence
        found.append(not (in_code or is_fence or re.match(_NOT_PROSE, line.lstrip())))
    return found


def unwrapped(text: str) -> str:
    """Put each paragraph and list item on one line."""
    lines, joined, after_prose = text.split("\n"), list[str](), False
    for line, is_prose in zip(lines, _is_prose(lines), strict=True):
        if is_prose and after_prose and not re.match(_ITEM, line):
            joined[-1] += f" {line.strip()}"
        else:
            joined.append(line)
        after_prose = is_prose
    return "\n".join(joined)


def _wrapped_line(line: str) -> str:
    start = re.match(rf"{_ITEM}|\s*", line)
    assert start
    words = re.sub(_UNBROKEN, lambda found: found[0].replace(" ", "\0"), line[start.end() :])
    wrapper = textwrap.TextWrapper(
        WIDTH, start[0], " " * start.end(), break_long_words=False, break_on_hyphens=False
    )
    return wrapper.fill(words).replace("\0", " ")


def wrapped(text: str) -> str:
    """Wrap an `unwrapped` page. Tables, code and quotations stay as they are."""
    lines = text.split("\n")
    pairs = zip(lines, _is_prose(lines), strict=True)
    return "\n".join(_wrapped_line(line) if is_prose else line for line, is_prose in pairs)
