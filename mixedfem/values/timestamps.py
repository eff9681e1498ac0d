"""Dates and clock times as loggers and spreadsheets write them, converted to elapsed seconds.

A column is read as a whole, because one cell such as 01/03/2024 or 05:30 can have several meanings. Every reading that
fits all the rows is tried, and the column is refused if those readings disagree.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from mixedfem.runtime.errors import InputError, known_name

DATE_ORDERS = ("dmy", "mdy", "ymd")
CLOCKS = ("hh:mm", "mm:ss")
EXAMPLES = "a time such as 14:05:00, 2024-03-01 14:05:00 or 1 Mar 2024 2:05 PM"
HALF_OF_DAY = re.compile(r"[ap]\.?\s?m\.?", re.IGNORECASE)
ZONE = re.compile(r"Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|UTC|GMT|[A-Z]{2,3}T|MES?Z")
WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?", re.IGNORECASE)

_CLOCK = re.compile(
    r"(?:^|[\s,T_]+)(?P<fields>\d+(?::[0-5]\d){1,2})(?P<fraction>[.,]\d+)?"
    rf"\s*(?P<half>(?i:{HALF_OF_DAY.pattern}))?\s*(?P<zone>{ZONE.pattern})?(?![^\s,])"
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAY = 86_400
"""The seconds in a day."""


class Timestamp(NamedTuple):
    """A date, a clock time or both, with what is still open about them."""

    days: dict[str, int]
    """The number of the day under each order of day, month and year that gives a real date. Empty without a date."""
    clock: tuple[int, ...] = ()
    fraction: Decimal = Decimal(0)
    half: str = ""
    """The half of the day on a 12-hour clock, which is "a" or "p"."""
    zone: str = ""
    has_fraction: bool = False

    @property
    def form(self) -> tuple[bool, bool, bool]:
        """What all the rows of a column must have in common."""
        return bool(self.days), bool(self.half), bool(self.zone)


@lru_cache(maxsize=4096)
def parse(text: str) -> Timestamp | None:
    """Return the timestamp that a text spells, or None if it spells none."""
    if compact := _COMPACT.fullmatch(text):
        text = f"{compact[1]} {compact[2]}:{compact[3]}:{compact[4] or '00'}{compact[5]}"
    clock = _CLOCK.search(text) if ":" in text else None
    rest = text if clock is None else f"{text[: clock.start()]} {text[clock.end() :]}"
    rest = WEEKDAY.sub("", rest).strip(" ,")
    days = _days(rest)
    if (rest and not days) or not (days or clock):
        return None
    if clock is None:
        return Timestamp(days)
    fields = tuple(map(int, clock["fields"].split(":")))
    half = (clock["half"] or "")[:1].lower()
    if (half and fields[0] > 12) or (days and fields[0] > 24):
        return None
    fraction = Decimal((clock["fraction"] or "0").replace(",", "."))
    return Timestamp(days, fields, fraction, half, clock["zone"] or "", bool(clock["fraction"]))


def _days(text: str) -> dict[str, int]:
    """Return the number of the day for each order in which the text is a real date."""
    if text.startswith(("19", "20")):
        with suppress(ValueError):
            return dict.fromkeys(DATE_ORDERS, date.fromisoformat(text).toordinal())
    if numeric := _NUMERIC_DATE.fullmatch(text):
        fields = [numeric[1], numeric[3], numeric[4]]
        readings = {order: dict(zip(order, fields, strict=True)) for order in DATE_ORDERS}
    else:
        words = re.findall(r"[^\W\d_]+|\d+|[^-/.,\s]", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
        months = [i for word in words for i, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)]
        numbers = [word for word in words if word.isdecimal()]
        if (len(words), len(months), len(numbers)) != (3, 1, 2):
            return {}
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        readings = {order: {"d": day, "m": str(months[0]), "y": year} for order in DATE_ORDERS}
    days = {}
    for order, field in readings.items():
        if len(field["y"]) in (2, 4) and len(field["d"]) <= 2:
            year_number = int(field["y"])
            if len(field["y"]) == 2:
                year_number += 1900 if year_number >= 69 else 2000  # the rule of POSIX
            with suppress(ValueError):
                days[order] = date(year_number, int(field["m"]), int(field["d"])).toordinal()
    if numeric and len(numeric[1]) == 4 and days:  # a leading year leaves nothing open
        return dict.fromkeys(DATE_ORDERS, days["ymd"])
    return days


def elapsed_seconds(
    cells: Sequence[tuple[int, str]], heading: str, date_order: str | None, clock: str | None
) -> list[float]:
    """Return the seconds since the first of some (line, text) cells. The heading may spell out their format."""
    stamps: list[Timestamp] = []
    for line, text in cells:
        stamp = parse(text)
        if stamp is None or (stamps and stamp.form != stamps[0].form):
            raise InputError(f"line {line}: {text!r} is not {EXAMPLES}, in the same form in every row")
        if stamps and stamp.zone != stamps[0].zone and None in (_offset(stamp.zone), _offset(stamps[0].zone)):
            raise InputError(f"line {line}: the time zone changes to {stamp.zone}. Write it as an offset, like +02:00")
        stamps.append(stamp)

    within_the_day = _clock_seconds(cells, stamps, clock or _clock_named_in(heading))
    if not stamps[0].days:
        seconds = [float(time - within_the_day[0]) for time in within_the_day]
        for (line, text), (earlier, later) in zip(cells[1:], pairwise(seconds), strict=True):
            if later < earlier:
                raise InputError(
                    f"line {line}: the time goes back, to {text}. A log that passes midnight needs its dates"
                )
        return seconds

    date_order = date_order or _order_named_in(heading)
    orders: Sequence[str] = DATE_ORDERS if date_order is None else (known_name("date_order", date_order, DATE_ORDERS),)
    readings = {}
    for (line, text), stamp in zip(cells, stamps, strict=True):
        if not (possible := tuple(order for order in orders if order in stamp.days)):
            raise InputError(f"line {line}: {text!r} is no date in the order {' or '.join(orders)}")
        orders = possible
    for order in orders:
        times = [_DAY * stamp.days[order] + time for stamp, time in zip(stamps, within_the_day, strict=True)]
        readings[order] = [float(time - times[0]) for time in times]
    rising = {order: seconds for order, seconds in readings.items() if seconds == sorted(seconds)}
    (order, seconds), *others = (rising or readings).items()
    for other_order, other in others:
        if other != seconds:
            line, text = next(cell for cell, one, two in zip(cells, seconds, other, strict=True) if one != two)
            raise InputError(
                f"line {line}: in {text!r} the day, the month and the year could be in more than one order. Say "
                f'which, with date_order = "{order}" or "{other_order}"'
            )
    return seconds


def _clock_seconds(cells: Sequence[tuple[int, str]], stamps: Sequence[Timestamp], clock: str | None) -> list[Decimal]:
    """Return the seconds on each clock, in UTC if it gives its offset. Decimals keep small differences exact."""
    short = [cell for cell, stamp in zip(cells, stamps, strict=True) if len(stamp.clock) == 2]
    if clock is not None:
        clock = known_name("clock", clock, CLOCKS)
    if any(stamps[0].form):
        clock = "hh:mm"
    elif clock is None and any(stamp.has_fraction and len(stamp.clock) == 2 for stamp in stamps):
        clock = "mm:ss"
    elif clock is None and short:
        line, text = short[-1]
        raise InputError(
            f"line {line}: {text!r} may be hours and minutes, or minutes and seconds. Say which, with "
            'clock = "hh:mm" or "mm:ss"'
        )
    found = []
    for stamp in stamps:
        fields: list[int | Decimal] = [*(stamp.clock or (0, 0, 0))]
        fields[-1] += stamp.fraction
        hours, minutes, seconds = [0, *fields][-3:] if clock == "mm:ss" else [*fields, 0][:3]
        if stamp.half:
            hours = hours % 12 + (12 if stamp.half == "p" else 0)
        found.append(Decimal(3600 * hours + 60 * minutes + seconds - (_offset(stamp.zone) or 0)))
    return found


def _offset(zone: str) -> int | None:
    """Return the seconds by which a zone is ahead of UTC, or None if it is known by its name alone."""
    if zone in ("", "Z", "UTC", "GMT"):
        return 0
    offset = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if offset is None:
        return None
    return (-1 if offset[1] == "-" else 1) * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))


def _clock_named_in(heading: str) -> str | None:
    named = re.search(r"(?<![:\w])(?:(h+:m+|h:min)|m+:s+|min:se?c?)(?![:\w])", heading.lower())
    return None if named is None else "hh:mm" if named[1] else "mm:ss"


def _order_named_in(heading: str) -> str | None:
    named = re.search(r"\b([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*\b", heading.lower())
    order = "".join(named.groups()) if named else None
    return order if order in DATE_ORDERS else None
