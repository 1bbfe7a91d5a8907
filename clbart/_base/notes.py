"""What a user should be told of their data. It is a sentence only when it is shown.

A note keeps its counts, and whatever it quotes from the records, apart from its words. So what is
meant for sharing can leave those out without reading the sentence.
"""

import enum
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from clbart._base.errors import DataWarning, counted, listing


class Count(NamedTuple):
    """A number of cases, rows or days."""

    number: int
    noun: str


class About(enum.StrEnum):
    """The kinds of note that some decision depends on."""

    INPUT = "input"  # Something was left out, or read in a way that may surprise.
    UNVARYING = "unvarying"  # It counts the cases that ``varying_only`` left out.
    SUBGROUPS = "subgroups"  # It counts the cases that are in no subgroup.
    CURVE = "curve"  # Fitting a curve gave it, so it lasts as long as that curve.
    REMARK = "remark"  # It is worth knowing, but no cause for a warning.


@dataclass(frozen=True, init=False)
class Note:
    """Words with counts among them, and some examples ``seen`` in the records."""

    parts: tuple[str | Count, ...]
    about: About
    seen: str
    variant: str  # the point of a grid over a curve, if it concerns only one

    def __init__(
        self,
        *parts: str | Count,
        about: About = About.INPUT,
        seen: Iterable[object] = (),
        most: int = 3,
        variant: str = "",
    ) -> None:
        parts = tuple(p if isinstance(p, str) else Count(int(p[0]), p[1]) for p in parts)
        vars(self).update(parts=parts, about=about, seen=listing(seen, most), variant=variant)

    def __str__(self) -> str:
        return self.for_sharing() + (f" Seen in the data: {self.seen}." if self.seen else "")

    def for_sharing(self, least: int = 0, hides_every_count: bool = False) -> str:
        """Write it without its examples, or any count below ``least``."""

        def show(count: Count) -> str:
            if 0 < count.number < least:
                return f"fewer than {least} {count.noun}s"
            return f"some {count.noun}s" if hides_every_count else counted(*count)

        words = "".join(part if isinstance(part, str) else show(part) for part in self.parts)
        return f"With {self.variant}: {words}" if self.variant else words

    def at(self, variant: str) -> "Note":
        """Return it as a note of one point of a grid, or of all."""
        return Note(*self.parts, about=self.about, seen=[self.seen], variant=variant)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Note":
        """Make a note again from its fields, as JSON holds them."""
        note = cls(*fields["parts"], about=About(fields["about"]), seen=[fields["seen"]])
        return note.at(fields["variant"])


def warn(notes: Iterable[Note]) -> None:
    """Give the caller of a public function a warning for each note that is more than a remark."""
    for note in dict.fromkeys(notes):
        if note.about != About.REMARK:
            warnings.warn(str(note), DataWarning, stacklevel=3)
