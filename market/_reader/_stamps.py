"""Dates and times, in the ways that people write them."""

import functools
import re
from collections.abc import Iterable
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple

from ._model import DAY, MeterFileError, ReadContext, quote
from ._words import ZONES

_EPOCH = date(1970, 1, 1)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MONTH_NAMES = (
    "jan ene gen|feb fév fev|mar mär mrz mrt|apr avr abr|may mai mei mag|jun juin giu|jul juil lug|"
    "aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}

_NAME = r"[^\W\d_]{3,10}\.?"
_DATE = re.compile(
    r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<date>"
    r"\d{4}(?: ?[-/.년年] ?)\d\d?(?: ?[-/.월月] ?)\d\d?(?: ?[일日]|\.)?"
    r"|\d\d?(?:[-/]\d\d?[-/]|\. ?\d\d?\. ?)(?:\d{4}|\d\d)\.?"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/ ,]*(?:\d{{4}}|\d\d)"
    rf"|{_NAME}[-/ ]\d\d?(?:st|nd|rd|th)?[-/ ,]+(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[-/ ]{_NAME}[-/ ]\d\d?"
    r")(?!\d)(?: ?\(\w{1,9}\)| \w요일)?(?:T|[-_:, ]+(?:at )?|$|(?<=[일日)]))(?P<time>.*)",
    re.IGNORECASE,
)
_COMPACT_DATE = re.compile(r"'?((?:19[89]|20\d)\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0+$)?[T_ -]?(.*)")
_TIME_FIRST = re.compile(r"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?) (.{6,20})", re.IGNORECASE)
_TIME = re.compile(
    r"'?(?P<before>오전|오후|午前|午後|上午|下午|[ap]m)? ?(?P<hour>\d\d?)"
    r"(?:(?:[:.h]| ?[시時时] ?)(?P<minute>\d\d?)[분分]?"
    r"(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?P<mark> ?[시時时h]))?"
    r"(?: ?(?P<after>[ap])\.? ?m\.?| uhr)?"
    r" ?(?:\(?(?P<zone>[a-z]{1,4})\)?)? ?(?:(?P<sign>[-+−])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?"
    r"(?: [a-z]{3,4}|\[[\w/+-]+\]| \([\w ]+\))?",
    re.IGNORECASE,
)
_RANGE = re.compile(r" (?:to|bis|à|-|/) | ?[~–—] ?|(?<=:\d\d)[-/](?=\d)|(?<=[Z시])[-/]", re.IGNORECASE)


class WrittenDate(NamedTuple):
    """A date's three numbers as written. Unless `settled` (year, month, day), their order is still open."""

    first: int
    second: int
    third: int
    settled: bool = True


class Time(NamedTuple):
    seconds: int
    offset: int | None = None


class Stamp(NamedTuple):
    date: WrittenDate
    time: Time | None


def parse_stamp(text: str, *, numbers: bool = False) -> Stamp | None:
    """A date with or without a time. With `numbers`, Unix times and spreadsheet serials count too."""
    if match := _DATE.fullmatch(text):
        written, rest = _parse_date(match["date"]), match["time"]
    elif match := _COMPACT_DATE.fullmatch(text):
        written, rest = WrittenDate(int(match[1]), int(match[2]), int(match[3])), match[4]
    elif (match := _TIME_FIRST.fullmatch(text)) and (day := _DATE.fullmatch(match[2])) and not day["time"]:
        written, rest = _parse_date(day["date"]), match[1]
    else:
        return _number_stamp(text) if numbers else None
    time = parse_time(rest, bare=True) if rest else None
    if written and (time or not rest):
        return Stamp(written, time)
    return _number_stamp(text) if numbers else None


def starts_with_date(text: str) -> bool:
    return bool((match := _DATE.match(text)) and _parse_date(match["date"])) or parse_stamp(text) is not None


def _number_stamp(text: str) -> Stamp | None:
    if re.fullmatch(r"[2-6]\d{4}(?:[.,]\d+)?", text):
        unix, offset = round((float(text.replace(",", ".")) - 25569) * DAY), None
    elif match := re.fullmatch(r"([12]\d{9}|9\d{8})(?:\d{3}){0,3}(?:\.\d+)?", text):
        unix, offset = int(match[1]), 0
    else:
        return None
    day = _EPOCH + timedelta(days=unix // DAY)
    return Stamp(WrittenDate(day.year, day.month, day.day), Time(unix % DAY, offset))


@functools.lru_cache(maxsize=8192)
def _parse_date(text: str) -> WrittenDate | None:
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 3:
        return WrittenDate(int(numbers[0]), int(numbers[1]), int(numbers[2]), len(numbers[0]) == 4)
    name = re.findall(r"[^\W\d_]{3,}", text)[0].lower()
    month = _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return WrittenDate(int(year), month, int(day)) if month else None


@functools.lru_cache(maxsize=8192)
def parse_time(text: str, *, bare: bool = False) -> Time | None:
    """A time of day up to 24:00. With `bare`, so are 14, 1430 and 14.30, which could be mere numbers."""
    text = re.sub(r"^(\d\d?)[AB](?=:)", r"\1", text)  # 2A:15 and 2B:15 are the passes of a repeated hour
    if bare and (digits := re.fullmatch(r"(\d\d?)(\d\d)(\d\d)?(\D.*)?", text)):
        text = f"{digits[1]}:{digits[2]}:{digits[3] or '00'}{digits[4] or ''}"
    match = _TIME.fullmatch(text)
    if not match or not (bare or re.search(r"[:h시時时]|[ap]\.? ?m", text, re.IGNORECASE)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if half := (match["before"] or match["after"] or "").lower():
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half in ("p", "pm", "오후", "午後", "下午"))
    seconds = round(hour * 3600 + minute * 60 + second)
    if minute > 59 or second >= 60 or seconds > DAY:
        return None
    if match["zone"] == "DST":  # marks one pass of the repeated hour, which the order of rows tells too
        return Time(seconds)
    if match["zone"] and match["zone"].upper() not in ZONES:
        return None
    if match["sign"]:
        offset = int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60
        return Time(seconds, offset if match["sign"] == "+" else -offset)
    return Time(seconds, ZONES[match["zone"].upper()] * 3600 if match["zone"] else None)


def time_in(text: str) -> Time | None:
    """The time in a cell that holds a time, or a date and a time."""
    return parse_time(text) or (stamp.time if (stamp := parse_stamp(text)) else None)


def split_range(text: str) -> tuple[str, str] | None:
    """The two ends of "start to end"."""
    for match in _RANGE.finditer(text):
        ends = text[: match.start()].strip(), text[match.end() :].strip()
        if time_in(ends[0]) and time_in(ends[1]):
            return ends
    return None


def day_numbers(
    dates: Iterable[WrittenDate], context: ReadContext, example: str
) -> dict[WrittenDate, int | None]:
    """Each date as days since 1970, or None where there is no such day. Settles day or month first."""
    distinct = set(dates)
    unsettled = [written for written in distinct if not written.settled]
    order = context.date_order or "ymd"
    if unsettled and context.date_order:
        context.read_as["dates"] = f"{_ORDERS[order]}, as --date-order says"
    elif unsettled:
        order = _date_order(unsettled, context, example)
    return {written: _day_number(written, order) for written in distinct}


def day_written(written: WrittenDate, order: str) -> date | None:
    """The day that a date means in this order, or None where there is no such day."""
    number = _day_number(written, order)
    return None if number is None else _EPOCH + timedelta(days=number)


def _day_number(written: WrittenDate, order: str) -> int | None:
    parts = dict(zip("ymd" if written.settled else order, written[:3], strict=True))
    year = parts["y"] if parts["y"] > 99 else parts["y"] + (2000 if parts["y"] < 70 else 1900)
    try:
        return (date(year, parts["m"], parts["d"]) - _EPOCH).days if 1970 <= year < 2200 else None
    except (ValueError, OverflowError):
        return None


def _date_order(dates: list[WrittenDate], context: ReadContext, example: str) -> str:
    days = {order: [_day_number(written, order) for written in dates] for order in _ORDERS}
    if not re.search(r"(?<!\d)\d\d[-/.]\d\d[-/.]\d\d(?!\d)", example):
        del days["ymd"]
    fewest = min(found.count(None) for found in days.values())
    possible = [order for order, found in days.items() if found.count(None) == fewest]
    if all(days[order] == days[possible[0]] for order in possible):
        context.read_as["dates"] = f"{_ORDERS[possible[0]]}, since no other order gives other real dates"
        return possible[0]

    def consecutive(order: str) -> int:
        return sum(b - a == 1 for a, b in pairwise(sorted(day for day in days[order] if day is not None)))

    best, second = sorted(possible, key=consecutive, reverse=True)[:2]
    day_or_month = {"dmy", "mdy"} <= set(possible)
    if consecutive(best) >= max(1 + day_or_month, len(dates) / 2, 2 * consecutive(second)):
        why = "only then do the days follow each other"
    elif possible == ["dmy", "mdy"] and re.search(r"\d\. ?\d\d?\. ?\d", example):
        best, why = "dmy", "that is the custom with dots"
    else:
        raise MeterFileError(
            f"dates such as {quote(example)} could be {' or '.join(_ORDERS[order] for order in possible)}: "
            f"give {' or '.join(f'--date-order {order}' for order in possible)}",
            option="date_order",
        )
    context.read_as["dates"] = f"{_ORDERS[best]}, since {why} (--date-order overrides)"
    if day_or_month:
        context.assumptions["date_order"] = (
            f"no date settles day or month first; read as {_ORDERS[best]}, since {why}. "
            "--date-order settles it"
        )
    return best
