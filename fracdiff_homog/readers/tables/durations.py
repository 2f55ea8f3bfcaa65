"""Durations as programs and loggers spell them in text."""

import re
from datetime import timedelta

import isodate

_UNIT_SECONDS = {
    **dict.fromkeys(("w", "wk", "week", "weeks"), 604800.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("m", "mn", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    "ms": 1e-3,
}
_DECIMAL = r"\d{1,9}(?:[.,]\d+)?"
_CLOCK = r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:[.,]\d+)?)"

# pandas and Python: "2 days 03:00:00", "2 days, 3:00:00". The days carry the sign, and the clock
# counts forward from them, so "-1 days +23:59:55" is −5 s.
_DAYS_AND_CLOCK = re.compile(rf"(?P<days>-?\d{{1,6}}) ?(?:days?|d),? ?\+?{_CLOCK}", re.I)
# A clock alone, or as in .NET ("2.03:00:00") and Slurm ("2-03:00:00"). The sign is for the whole.
_SIGNED_CLOCK = re.compile(rf"(?P<sign>[-+]?)(?:(?P<days>\d{{1,4}})[.-](?=\d\d:))?{_CLOCK}")
# Two or more amounts with units: "1h30m", "0h 1m05s", "1 d, 3 h".
_AMOUNT = re.compile(rf"({_DECIMAL}) ?([a-z]+)", re.I)
_AMOUNTS = re.compile(rf"-?(?:\d{{1,9}} ?[a-z]+[,:]? ?){{1,5}}{_DECIMAL} ?[a-z]+", re.I)


def unit_seconds(unit: str) -> float | None:
    """The length of a unit of time, such as "min"; None for any other unit."""
    return _UNIT_SECONDS.get(unit.lower())


def clock_seconds(text: str) -> float | None:
    """The seconds in a bare h:mm:ss, which may be a time of day as well as a duration."""
    found = re.fullmatch(_CLOCK, text)
    return _total(found) if found else None


def duration_seconds(text: str) -> float | None:
    """The seconds in a duration. One number with one unit, as in "30 min", does not count."""
    if found := _DAYS_AND_CLOCK.fullmatch(text) or _SIGNED_CLOCK.fullmatch(text):
        return _total(found)
    if text.startswith(("P", "-P")):
        return _iso_seconds(text)
    if not _AMOUNTS.fullmatch(text):
        return None
    total, previous_length = 0.0, float("inf")
    for amount, unit in _AMOUNT.findall(text):
        length = unit_seconds(unit)
        if length is None or length >= previous_length:
            return None
        total += length * float(amount.replace(",", "."))
        previous_length = length
    return -total if text.startswith("-") else total


def _iso_seconds(text: str) -> float | None:
    """As in "P2DT3H0M0S". Years and months have no fixed length, and "PT" is a heading."""
    try:
        duration = isodate.parse_duration(text)
    except (ValueError, OverflowError):
        return None
    return duration.total_seconds() if isinstance(duration, timedelta) and text != "PT" else None


def _total(found: re.Match[str]) -> float:
    parts = found.groupdict()
    total = 0.0
    for unit in ("days", "hours", "minutes", "seconds"):
        total += _UNIT_SECONDS[unit] * float((parts.get(unit) or "0").replace(",", "."))
    return -total if parts.get("sign") == "-" else total
