"""Lines of delimited text as rows, where quotes or a footer make them irregular."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from clbart._base import limits
from clbart._base.errors import InputError, listing
from clbart._base.notes import Note
from clbart._files.footers import FOOTER_ROWS, footer_note, is_prose


def split(text: str, delimiter: str) -> list[str]:
    """Return the fields of one row. The last ends in a line break if its quote is left open."""
    if delimiter == " ":  # R's write.table, which escapes a quote with a backslash
        text = re.sub(r'\\"(?! "|$)', '""', text.strip())
    text = text.removesuffix("\n") + "\n"
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])


def is_open(row: list[str]) -> bool:
    """Say whether a row stops inside a quote."""
    return bool(row) and row[-1].endswith("\n")


def _alike(row: list[str], other: list[str]) -> bool:
    """Say whether two rows are as long, and have numbers or dates in mostly the same fields."""
    first, second = ([bool(re.match(r"\s*[-+.]?\d", c)) for c in each] for each in (row, other))
    shared = sum(a and b for a, b in zip(first, second, strict=False))
    return len(row) == len(other) and 2 * shared > sum(first)


@dataclass
class Rows:
    """The rows below a header, each with its fields."""

    lines: Iterator[str]
    delimiter: str
    header: list[str]
    source: str
    number: int  # of the last row read
    notes: list[Note] = field(default_factory=list)
    _stray: list[int] = field(default_factory=list)
    _ahead: list[str] = field(default_factory=list)  # lines that were looked at and put back

    def _next_line(self) -> str | None:
        return self._ahead.pop() if self._ahead else next(self.lines, None)

    def _peek(self) -> str | None:
        """Return the next line that is not blank, and leave it to be read."""
        seen = [self._next_line()]
        while seen[-1] is not None and not seen[-1].strip() and len(seen) < FOOTER_ROWS:
            seen.append(self._next_line())
        self._ahead += [line for line in seen[::-1] if line is not None]
        return seen[-1]

    def _literally(self, row: list[str]) -> list[str]:
        """Read a row as if a quote that it leaves open were not there."""
        return row[:-1] + row[-1][:-1].split(self.delimiter) if is_open(row) else row

    def _close(self, line: str, row: list[str], above: list[str]) -> list[str]:
        """Finish a row whose quote is open: the quote is stray if whole rows follow it."""
        literal, following = self._literally(row), self._peek()
        if len(literal) == len(self.header) and (
            following is None or _alike(literal, self._literally(split(following, self.delimiter)))
        ):
            self._stray.append(self.number)
            return literal
        start = literal[: len(self.header)]
        typical = above or start
        whole = len(start) > 1 and _alike(typical, start)  # The first line is a row by itself.
        parts, size, swallowed = [line], len(line), False
        while size <= limits.LINE_BYTES and (more := self._next_line()) is not None:
            parts.append(more)
            size += len(more)
            swallowed |= whole and _alike(typical, more.split(self.delimiter))
            if not is_open(split('"' + more, self.delimiter)):
                closed = re.match(rf'(?:[^"]|""|\\")*+"\s*({re.escape(self.delimiter)}|$)', more)
                if swallowed or not closed:
                    break
                return split("".join(parts), self.delimiter)
        raise InputError(
            f"Row {self.number} of {self.source} opens a quote, at '{row[-1].strip()[:40]}', that "
            "would swallow the rows below. Close the quote or remove it."
        )

    def _is_footer(self, row: list[str], above: list[str], after_gap: bool) -> bool:
        """Take the rest of the file as a footer, if it starts with words and holds no data."""
        filled = [cell for cell in row if cell.strip()]
        apart = after_gap or len(filled) == 1 or not is_prose(above[0])
        if not (apart and is_prose(filled[0])):
            return False
        rest = list(itertools.islice(iter(self._next_line, None), FOOTER_ROWS))
        rows = (split(line, self.delimiter) for line in rest)
        if len(rest) == FOOTER_ROWS or any(
            _alike(above, each) or (len(each) == len(above) and not is_prose(each[0]) and each[0])
            for each in rows
        ):
            return False
        count = 1 + sum(bool(line.strip()) for line in rest)
        self.notes.append(footer_note(self.source, count, self.number, filled[0]))
        return True

    def __iter__(self) -> Iterator[list[str]]:
        """Yield rows as long as the header, naming the first that is too long or too short."""
        width = len(self.header)
        named = max((i + 1 for i, name in enumerate(self.header) if name.strip()), default=0)
        above: list[str] = []
        after_gap = False
        while (line := self._next_line()) is not None:
            self.number += 1
            row = split(line, self.delimiter)
            row = self._close(line, row, above) if is_open(row) else row
            blank = not any(map(str.strip, row))
            if not blank and (len(row) < named or any(map(str.strip, row[width:]))):
                if above and self._is_footer(row, above, after_gap):
                    break
                raise InputError(
                    f"Row {self.number} of {self.source} has {len(row)} fields where the header "
                    f"has {width}; it starts '{row[0][:40]}'. Correct or remove that row, and put "
                    "quotes around any value that holds the delimiter."
                )
            above, after_gap = above if blank else row, blank
            yield row if len(row) == width else (row + [""] * width)[:width]
        if self._stray:
            self.notes.append(
                Note(
                    f"In {self.source}, a quote that is never closed was ignored in row "
                    f"{listing(self._stray, 3)}."
                )
            )
