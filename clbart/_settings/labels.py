"""What readers are to call a study's columns and terms, and in which units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

LOWEST_POINT, TIMING = "lowest point", "timing"
"""The features in which curves may differ, which end the names of their directions."""

_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]{1,20})[)\]]")
_MULTIPLE = re.compile(
    r"(?:per (?=[\d.]+ ?(?:[µμumn]g|pp[bm]|°)))?([\d.,]+ ?(?!to )[^\d\s.,/=:–-].*)"
)
"""A unit such as "10 µg/m³" or "per 10 ppb", but not "0-100" or "per 1,000 people"."""
_FEATURE = re.compile(rf"(.+) \(({LOWEST_POINT}|{TIMING})\)")
_OUR_WORDS = {"all", "and", "area", "case", "count", "date", "day", "exposure", "group", "lag"}
_OUR_WORDS |= {"level", "month", "row", "season", "set", "term", "value", "weight", "year"}


@dataclass(frozen=True)
class Labels:
    """Labels by name. One that ends in brackets, as in "Temperature (°C)", has its unit there."""

    given: Mapping[str, str] = field(default_factory=dict)

    def _parts(self, name: str) -> tuple[str, str]:
        if name in self.given:
            found = _UNIT.fullmatch(self.given[name])
            return (found[1], found[2]) if found else (self.given[name], "")
        if found := _FEATURE.fullmatch(name):
            return f"{self.name(found[1])} ({found[2]})", ""
        curve, _, side = name.partition(":")
        if side and curve in self.given:
            return f"{self.name(curve)} ({side})", ""
        return self.formula(name), ""

    def name(self, name: str) -> str:
        """Return the label of a column, a term or a formula, without its unit."""
        return self._parts(name)[0]

    def with_unit(self, name: str) -> str:
        """Return it as an axis or a heading has it."""
        label, unit = self._parts(name)
        return f"{label} ({unit})" if unit else label

    def amount(self, name: str, number: str) -> str:
        """Write an amount of a column, with its unit."""
        unit = self._parts(name)[1]
        if multiple := _MULTIPLE.fullmatch(unit):
            return multiple[1] if number == "1" else f"{number} × {multiple[1]}"
        if unit[:1].isdigit():
            return f"{number} ({unit})"
        return f"{number}{' ' * (unit not in ('', '%'))}{unit}"

    def _replace(self, text: str, names: list[str], around: str = "") -> str:
        if not names:
            return text
        choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        pattern = rf"(?<![\w.]){around}({choices}){around}(?!\w|\.\w|\()"
        return re.sub(pattern, lambda found: f"{around}{self.name(found[1])}{around}", text)

    def formula(self, text: str) -> str:
        """Put labels in place of the names in a formula."""
        return self._replace(text, list(self.given))

    def prose(self, text: str) -> str:
        """Put labels in a sentence. A name that may be one of its own words must be in quotes."""
        unsure = [n for n in self.given if len(n) < 3 or n.casefold() in _OUR_WORDS]
        said = self._replace(self._replace(text, [*self.given.keys() - unsure]), unsure, "'")
        for label in {self.name(name) for name in self.given}:  # A curve may have its column's.
            if said.count(label) > 1:
                said = said.replace(f" (for {label})", "")
        return said
