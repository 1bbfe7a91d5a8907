"""Keeping small counts out of what may be shared. A `Sample` keeps small groups out itself."""

import re

import pandas as pd

_COUNT = re.compile(r"(?<![\d.,])(\d[\d,]*)((?: [a-z]+)? (?:case|set|row|value|day))s?\b")


def in_words(text: str, least: int) -> str:
    """Blur the small counts in a note."""

    def blur(match: re.Match[str]) -> str:
        small = 0 < int(match[1].replace(",", "")) < least
        return f"fewer than {least}{match[2]}s" if small else match[0]

    return _COUNT.sub(blur, text)


def _blank(table: pd.DataFrame, rows: pd.Series, columns: list[str]) -> pd.DataFrame:
    table = table.astype({name: "Int64" for name in columns if name != "percent"})
    table.loc[rows, columns] = pd.NA
    return table


def descriptives(table: pd.DataFrame, least: int) -> pd.DataFrame:
    """Drop small levels. If only one is, blank the next smallest, lest subtraction reveal it."""
    small = (table["cases"] < least).fillna(False).astype(bool)
    keys = [table["subgroup"], table["characteristic"]]
    alone = small.groupby(keys).transform("sum") == 1
    rank = table["cases"].astype(float).groupby(keys).rank(method="first")
    return _blank(table, alone & (rank == 2), ["cases", "percent"])[~small].reset_index(drop=True)


def case_flow(table: pd.DataFrame, least: int) -> pd.DataFrame:
    """Blank small counts, and with them the number read, from which they would follow."""
    small = table["cases"].between(1, least - 1)
    total = small.groupby(table["subgroup"]).transform("any") & (table["step"] == "read")
    return _blank(table, small | total, ["sets", "cases"]) if small.any() else table
