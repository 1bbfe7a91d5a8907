"""What the findings say of each moderator: its groups, the stratified estimates, and place."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.errors import listing
from clbart._claims.heterogeneity import CLEAR, WEAK
from clbart._claims.verdict import LITTLE_WITHIN
from clbart._report import who
from clbart._report.display import interval, p_phrase
from clbart._report.results import Results
from clbart._report.words import Words

_MOST_MODERATORS = 4


def _ratio(row: Any, name: str, ends: str) -> str:
    return interval(row[name], row[f"{ends}_lower"], row[f"{ends}_upper"])


class Moderators:
    """The sentences on one term's moderators in one subgroup."""

    def __init__(self, results: Results, subgroup: str, term: str) -> None:
        self._results, self._subgroup, self._term = results, subgroup, term
        self._assessment, self._words = results.assessments[subgroup], Words(results, subgroup)
        self._verdict = self._assessment.verdicts[term]

    def _rows(self, table: str, moderator: str) -> pd.DataFrame:
        rows = self._results.rows(table, self._subgroup, term=self._term)
        return rows[rows["moderator"] == moderator] if len(rows) else rows

    def _pair(self, row: Any, between: str) -> str:
        """Name a group and its reference, with the moderator's name once if they are levels."""
        one, other = map(self._words.group, (row["group"], row["reference"]))
        return f"{one} {between} {other.removeprefix(f'{self._words.name(row.moderator)} = ')}"

    def _contrast(self, name: str, p: float) -> str | None:
        """Give a named moderator's largest ratio, whatever its interval, by each method."""
        rows, apart = self._rows("who", name), self._rows("stratified", name)
        if len(rows) < 2:
            return None
        row = rows.iloc[1 + np.log(rows["ratio"][1:]).abs().argmax()]
        verb = "is" if self._verdict.is_clear(name) else "may be"
        given = ", given those before it" * (name != next(iter(self._verdict.named)))
        said = (
            f"The odds ratio {verb} {'higher' if row.ratio > 1 else 'lower'} at "
            f"{self._pair(row, 'than at')}, by a factor of {_ratio(row, 'ratio', 'ratio')}; "
            f"adjusted {p_phrase(p)}{given}."
        )
        own = apart.set_index("group").loc[row["group"]]
        if pd.isna(own.ratio) or own.reference != row.reference:
            return said
        within = f", and within areas {_ratio(own, 'within_areas', 'within')}"
        within *= pd.notna(own.within_areas)
        return f"{said} Stratified, that is {_ratio(own, 'ratio', 'ratio')}{within}."

    def named(self) -> list[str]:
        """Describe the moderators that the test names, and what they may stand for."""
        words, named = self._words, self._verdict.named
        contrasts = {name: self._contrast(name, p) for name, p in named.items()}
        shown = [name for name, sentence in contrasts.items() if sentence][:_MOST_MODERATORS]
        sentences = [str(contrasts[name]) for name in shown]
        rest = [f"{words.name(n)} (adjusted {p_phrase(named[n])})" for n in named if n not in shown]
        if rest:
            sentences.append(f"The test {'also ' * bool(shown)}relates it to {listing(rest)}.")
        for name, others in self._verdict.stands_for.items():
            if others:
                sentences.append(
                    f"The test finds nothing more in {words.listed(others)} once "
                    f"{words.name(name)} is allowed for, so {words.name(name)} may stand for "
                    f"{'them' if len(others) > 1 else 'that'}."
                )
        return sentences or ["No one moderator stands out, once their number is allowed for."]

    def disagreements(self) -> Iterator[str]:
        """Say where the model is further from the stratified estimates than chance explains."""
        words, found = self._words, who.departures(self._results, self._subgroup, self._term)
        for row in list(found)[:_MOST_MODERATORS]:
            other = words.group(row.reference) if row.levels == 2 else "the other groups"
            unnamed = ", which the test does not name" * (row.moderator not in self._verdict.named)
            yield (
                f"The model and the stratified estimates disagree on {words.name(row.moderator)}"
                f"{unnamed}. Fitted apart, the odds ratio for {words.group(row.group)} is "
                f"{_ratio(row, 'against_rest', 'rest')} times that for {other}, where the model "
                f"has {row.modelled:.2f}. Quote the stratified estimates, which assume less."
            )

    def too_small(self) -> list[str]:
        """List the groups that have no stratified estimate."""
        rows = self._results.rows("who", self._subgroup, term=self._term)
        small = list(map(self._words.group, rows.loc[rows["too_small"], "group"]))
        return [f"Too small for a stratified estimate: {listing(small, 3)}."] * bool(small)

    def of_places(self) -> dict[str, float]:
        """Return the personal moderators whose mix goes with the areas' effects, with that p."""
        return {name: p for name, p in self._verdict.p_mix.items() if p <= WEAK}

    def place(self) -> Iterator[str]:
        """Say what lies between areas and not within them, and what cannot be told apart."""
        for name, p in self.of_places().items():
            label, within = self._words.name(name), ""
            rows = self._rows("stratified", name).dropna(subset="within_areas")
            if len(rows):
                row = rows.iloc[np.log(rows["ratio"]).abs().argmax()]
                ratio = _ratio(row, "within_areas", "within")
                within = f" Within areas, the ratio of {self._pair(row, 'to')} is {ratio}."
            beyond = ", beyond its effect in each person" * (name in self._verdict.named)
            yield (
                f"Areas' odds ratios {'may ' * (p > CLEAR)}go with their mix of {label}{beyond} "
                f"({p_phrase(p)}). That compares places, and says nothing of one person.{within}"
            )
        pairs = zip(self._assessment.moderators, self._verdict.test.kept, strict=True)
        if little := [
            f"{self._words.name(m.name)} ({k:.0%})" for m, k in pairs if k < LITTLE_WITHIN
        ]:
            yield (
                "People are compared only within areas, which leaves little of the information on "
                f"{listing(little, 4)}. A real difference may be missed."
            )

    def extremes(self, name: str) -> str:
        """Give a moderator's highest and lowest odds ratios: the model's, unless it disagrees."""
        rows, kind = self._rows("who", name), ""
        if rows["disagrees"].any():
            rows, kind = self._rows("stratified", name).dropna(subset="odds_ratio"), "stratified "
        if len(rows) < 2:
            return ""
        high, low = (
            f"{interval(row.odds_ratio, row.lower, row.upper)} at {self._words.group(row.group)}"
            for row in rows.sort_values("odds_ratio").iloc[[-1, 0]].itertuples()
        )
        return f": the {kind}odds ratio is {high}, and {low}"
