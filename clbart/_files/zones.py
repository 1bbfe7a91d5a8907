"""The date of an instant, which depends on the time zone."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from clbart._base.arrays import Floats
from clbart._base.errors import InputError
from clbart._files.table import Table

_DAY = 86_400
_ZONED = (
    r"(?i)(?:^|[\sT:])(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,]\d+)?)?\s*(?P<half>[ap]m)?\s*"
    r"(?:Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[+-])(?P<oh>\d\d)(?::?(?P<om>\d\d))?)(?:\[.*\])?$"
)
_REMEDY = (
    "Set 'timezone:' beside the file's path to the zone of the place, such as Europe/London, or "
    "to UTC; in Python, convert the column to that zone."
)


def _on_clock(instants: Floats, zone: str) -> Floats:
    """Return what a zone's clocks show at some instants, both as seconds since 1970."""
    moments = pd.to_datetime(instants.astype(np.int64), unit="s", utc=True)
    clock = moments.tz_convert(zone).tz_localize(None)
    return clock.to_numpy("datetime64[s]").astype(float)


def _midnight_zone(instants: Floats) -> str | None:
    """Find a zone in which all of some instants are midnights, as dates stored as times are."""
    times = np.unique(instants % _DAY)
    if len(times) > 3 or (times % 900).any() or list(times) == [_DAY / 2]:
        return None
    first = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(0, instants[0])
    for zone in sorted(zoneinfo.available_timezones()):
        if first.astimezone(zoneinfo.ZoneInfo(zone)).time() == datetime.time() and not (
            (_on_clock(instants, zone) % _DAY).any()
        ):
            return zone
    return None


def local_days(table: Table, cells: pd.Series, text: pd.Series, days: Floats) -> Floats:
    """Return the local dates of a column's distinct cells, given their dates as written.

    A time in UTC, or one that R saved with no zone, does not say where it was recorded.
    """
    if not text.str.contains(r"(?i):\d\d.*(?:z|utc|gmt|[+-]\d\d)").any():
        return days
    parts = text.str.extract(_ZONED)
    zoned = parts["h"].notna().to_numpy() & (np.abs(days) < 100_000)
    if not zoned.any():
        return days
    parts, days = parts[zoned], days.copy()
    h, m, s, oh, om = parts[["h", "m", "s", "oh", "om"]].fillna("0").map(int).to_numpy().T
    h = np.where(parts["half"].isna(), h, h % 12 + 12 * (parts["half"].str.lower() == "pm"))
    time = 3600 * h + 60 * m + s
    offset = np.where(parts["sign"] == "-", -60, 60) * (60 * oh + om)
    instants = days[zoned] * _DAY + time - offset
    zone = getattr(cells.dtype, "tz", None)
    unsaid = isinstance(zone, tzlocal)
    in_utc = not offset.any() and (zone is None or "/" not in str(zone).removeprefix("Etc/"))
    if in_utc and not time.any():
        return days  # These are dates, not instants.
    if table.timezone:
        days[zoned] = _on_clock(instants, table.timezone) // _DAY
    elif (unsaid or in_utc) and time.any():
        about = f"The times in column '{cells.name}' of {table.source}"
        assumed = "this computer's time zone" if unsaid else "UTC"
        midnight = _midnight_zone(instants)
        if midnight is None:
            table.note(f"{about} were given their dates in {assumed}. {_REMEDY}")
        elif (_on_clock(instants, midnight) // _DAY != days[zoned]).any():
            raise InputError(
                f"{about}, such as '{text[zoned].iloc[0]}', are all midnights in another time "
                f"zone, and in {assumed} they fall on the day before. {_REMEDY}"
            )
    return days
