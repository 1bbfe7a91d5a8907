"""Files of Stata, SPSS and SAS."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from clbart._base.errors import import_extra
from clbart._files.cells import fold
from clbart._files.containers import Source
from clbart._files.file import File, positions
from clbart._files.table import Table, ValueLabels

READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
# Display formats that mark dates, of which pyreadstat converts only the commonest.
_UNITS = {
    "ms": r"%-?tc",
    "s": r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DTDATE|(E|B|IS)8601D[TN]",
    "D": r"%-?t?d|(DATE|DDMMYY|MMDDYY|YYMMDD|WEEKDAT|WORDDAT|NLDATE|EURDFD|(E|B|IS)8601DA)",
}


def _dated(cells: pd.Series, display: str) -> pd.Series:
    """Turn the numbers that Stata or SAS shows as dates into dates."""
    unit = next((unit for unit, mark in _UNITS.items() if re.match(mark, display)), None)
    if unit is None or not pd.api.types.infer_dtype(cells).startswith(("integer", "floating")):
        return cells
    return pd.to_datetime(cells.astype("float64"), unit=unit, origin="1960-01-01")


def read(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read the wanted columns as codes, with their value labels. Declared missing is missing."""
    pyreadstat = import_extra("pyreadstat", "stats", "Reading a SAS, Stata or SPSS file")
    content, reader = source.whole(), getattr(pyreadstat, READERS[source.kind])

    def load(**options: Any) -> Any:
        if not isinstance(content, str):
            content.seek(0)
        return reader(content, encoding=file.encoding, **options)

    header = load(metadataonly=True)[1].column_names
    frame, metadata = load(usecols=[header[j] for j in positions(header, wanted)] or header[:1])
    if source.kind != "SPSS":
        for name in frame:
            frame[name] = _dated(frame[name], metadata.original_variable_types.get(name) or "")
    labels = {
        name: ValueLabels(meanings, metadata.variable_measure.get(name) == "ordinal")
        for name, meanings in metadata.variable_value_labels.items()
        if name in frame
    }
    titles = {fold(name): label for name, label in metadata.column_names_to_labels.items() if label}
    return Table(frame, header=header, value_labels=labels, variable_labels=titles)
