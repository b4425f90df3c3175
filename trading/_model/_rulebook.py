"""A program's rules, clock and calendar, ready for use."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any, Literal
from zoneinfo import ZoneInfo

from ...market import BaselineMethod, Calendar, Rules, load_method, load_rules, to_table
from ._programs import FrozenRules, Program, apply_changes
from ._trades import Block

# A program keeps these keys of its preset as fields of its own, and the rest under `rules`.
GENERAL_KEYS = ("timezone", "holidays", "currency", "period_minutes", "baseline")


@dataclass(frozen=True, slots=True, init=False)
class _FrozenCalendar(Calendar):
    """A calendar whose holidays in some years no longer depend on the `holidays` package."""

    years: range
    names: frozenset[tuple[date, str]]

    def __init__(self, program: Program, years: tuple[int, int], names: Mapping[date, str]) -> None:
        Calendar.__init__(self, program.holidays, extra=program.extra_holidays, working=program.working_days)
        object.__setattr__(self, "years", range(years[0], years[1] + 1))
        object.__setattr__(self, "names", frozenset(names.items()))

    def holiday(self, day: date) -> str | None:
        if day.year not in self.years:
            return Calendar.holiday(self, day)
        return next((name for each, name in self.names if each == day), None)


class Rulebook:
    """One program's terms as they stood at one time. Raises ValueError if they cannot be used."""

    def __init__(self, terms: Program | FrozenRules) -> None:
        self.frozen = terms if isinstance(terms, FrozenRules) else None
        self.program = program = terms.program if isinstance(terms, FrozenRules) else terms
        self.program_id, self.kind, self.limits = program.id, program.kind, program.limits
        table = program.rules | {key: getattr(program, key) for key in GENERAL_KEYS}
        if program.limits.months:  # a season's payment goes by these too
            table["events"] = {"months": program.limits.months}
        self.rules: Rules = load_rules(table)
        self.zone = ZoneInfo(program.timezone)
        self.calendar = (
            _FrozenCalendar(program, self.frozen.years, self.frozen.holidays)
            if self.frozen
            else Calendar(program.holidays, extra=program.extra_holidays, working=program.working_days)
        )

    def freeze(
        self, first: date, last: date | None = None, *, id: str | None = None, with_baseline: bool = True
    ) -> "Rulebook":
        """Return a copy for trades from `first` to `last` that no file or package can change any more.

        Without an `id`, it is named by its content, so that trades on the same terms share one record.
        """
        years = (first.year - 1, (last or first).year + 1)  # a baseline looks back, and an order runs on
        frozen = FrozenRules(
            id="",
            program=self.program,
            baseline=to_table(self.baseline_method()) if with_baseline else None,
            years=years,
            holidays=self.calendar.holidays(date(years[0], 1, 1), date(years[1], 12, 31)),
        )
        id = id or hashlib.sha256(frozen.model_dump_json().encode()).hexdigest()[:24]
        return Rulebook(frozen.model_copy(update={"id": id}))

    @property
    def id(self) -> str | None:
        """The ID under which a frozen rulebook is stored."""
        return self.frozen.id if self.frozen else None

    @property
    def order_fields(self) -> dict[str, Any]:
        """The fields by which an order refers to this rulebook."""
        return {"kind": self.kind, "program_id": self.program_id, "rulebook_id": self.id}

    def baseline_method(self, name: str | None = None) -> BaselineMethod:
        """Return the method of this name, or by default the program's own."""
        if self.frozen and self.frozen.baseline and name in (None, self.program.baseline):
            return load_method(self.frozen.baseline)
        method = load_method(name or self.program.baseline)
        if self.program.baseline_rules and name in (None, self.program.baseline):
            return load_method(apply_changes(to_table(method), self.program.baseline_rules))
        return method

    @property
    def period(self) -> timedelta:
        """The length of a settlement period."""
        return timedelta(minutes=self.rules.period_minutes)

    @property
    def capacity_paid_each(self) -> Literal["month", "season"] | None:
        """How often capacity is paid, or None if it is not."""
        if (capacity := self.rules.capacity) is None:
            return None
        return capacity.performance.paid_each if capacity.performance else "month"

    @property
    def is_voluntary(self) -> bool:
        """Whether sites offer its orders themselves, and the rules have terms for that."""
        return self.kind in ("spot", "forward") and self.rules.voluntary is not None

    def day(self, moment: datetime) -> date:
        return moment.astimezone(self.zone).date()

    def month(self, moment: datetime) -> str:
        return f"{self.day(moment):%Y-%m}"

    def at(self, day: date, clock: time = time()) -> datetime:
        """Return the moment at which the program's clock shows this day and time."""
        return datetime.combine(day, clock, self.zone).astimezone(UTC)

    def show(self, start: datetime, end: datetime | None = None) -> str:
        """Write a moment or a span on the program's clock, for a message."""
        text = f"{start.astimezone(self.zone):%Y-%m-%d %H:%M}"
        return f"{text}-{end.astimezone(self.zone):%H:%M}" if end else text

    def past_mark(self, moment: datetime, period: timedelta) -> timedelta:
        """Return how far `moment` is past the last whole period on the program's clock."""
        local = moment.astimezone(self.zone)
        return timedelta(hours=local.hour, minutes=local.minute, seconds=local.second) % period

    def cut_into_periods(self, blocks: Iterable[Block]) -> tuple[Block, ...]:
        """Join equal neighbours, then cut wherever the program's clock shows a whole period."""
        pieces = []
        for block in join_blocks(blocks):
            start = block.start
            while start < block.end:
                end = min(start - self.past_mark(start, self.period) + self.period, block.end)
                pieces.append(block.model_copy(update={"start": start, "end": end}))
                start = end
        return tuple(pieces)

    def trading_year(self, day: date) -> tuple[date, date]:
        """Return the first day of the trading year that holds `day`, and that of the next."""
        month = self.rules.capacity.first_month if self.rules.capacity else 1
        if (season := self.limits.months) and season[-1] < season[0]:  # a winter is one year
            month = season[0]
        year = day.year - (day.month < month)
        return date(year, month, 1), date(year + 1, month, 1)


def join_blocks(blocks: Iterable[Block]) -> list[Block]:
    """Return the blocks with equal neighbours made one."""
    joined: list[Block] = []
    for block in blocks:
        last = joined[-1] if joined else None
        if last and (last.end, last.kw, last.price) == (block.start, block.kw, block.price):
            joined[-1] = last.model_copy(update={"end": block.end})
        else:
            joined.append(block)
    return joined


def clipped(blocks: Iterable[Block], start: datetime, end: datetime) -> list[Block]:
    """Return what lies of the blocks between `start` and `end`."""
    return [
        block
        if start <= block.start and block.end <= end
        else block.model_copy(update={"start": max(block.start, start), "end": min(block.end, end)})
        for block in blocks
        if max(block.start, start) < min(block.end, end)
    ]


def kw_at(blocks: Iterable[Block], moment: datetime) -> float:
    """Return the sum of the blocks that hold `moment`."""
    return sum(block.kw for block in blocks if block.start <= moment < block.end)


def month_span(month: str) -> tuple[date, date]:
    """Return the month's first day, and the next month's."""
    first = date.fromisoformat(f"{month}-01")
    return first, (first + timedelta(days=31)).replace(day=1)
