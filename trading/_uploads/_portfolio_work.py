"""Checks a portfolio's file, and imports it some hundred lines at a time."""

import asyncio
from collections import Counter
from collections.abc import Mapping
from datetime import date, timedelta, timezone
from functools import partial

import sqlalchemy as sa

from ...vtn import Conflict, VenRecord
from .._model._access import Caller, Invalid
from .._model._parties import EntryTest
from .._model._uploads import Upload, UploadRow
from .._portfolio._entry_test import check_passed, needs_entry_test, run_entry_test
from .._store import _tables as db
from .._store._context import Context, Transaction
from .._store._upload_tables import upload_rows
from ._portfolio_file import PortfolioFile, PortfolioLine, read_portfolio
from ._portfolio_plan import Outcome, PortfolioPlan
from ._progress import new_row, record_progress

_LINES_AT_ONCE = 250  # in one write, which all other writes wait for
_TESTS_BETWEEN_REPORTS = 20
_LAST_CLOCK = timezone(timedelta(hours=-12))


class PortfolioWork:
    """The two stages of one upload of a portfolio. Either may be run again after a fault."""

    def __init__(self, context: Context, upload: Upload, caller: Caller, file: bytes) -> None:
        self._context, self._upload, self._caller, self._file = context, upload, caller, file

    async def check(self) -> None:
        """Record each line's outcome, and change nothing else. Raises ValueError for an unreadable file."""
        read = await self._read()
        total = len(read.lines) + len(read.faults)
        await self._record([], {}, rows=total, rows_done=0, adds={}, notes=read.notes)
        tests = await self._run_entry_tests(read.lines, shows_progress=True)
        plan = await self._plan(read.lines)
        outcomes = await asyncio.to_thread(plan.calculate, tests)
        outcomes |= {number: Outcome("error", fault) for number, fault in read.faults.items()}
        numbers = sorted(outcomes)
        for first in range(0, total, _LINES_AT_ONCE):
            some = {number: outcomes[number] for number in numbers[first : first + _LINES_AT_ONCE]}
            await self._record(self._rows(some, read.lines), _count_adds(some), rows_done=first + len(some))

    async def store(self) -> None:
        """Import the lines that the check let pass."""
        read, rows = await self._read(), upload_rows.c
        waiting = rows.upload_id == self._upload.id, rows.status.in_(["ready", "warning"])
        found = await self._context.read(lambda connection: upload_rows.find(connection, *waiting))
        numbers = sorted(row.number for row in found)
        await self._record([], {}, rows_done=self._upload.rows - len(numbers))
        for first in range(0, len(numbers), _LINES_AT_ONCE):
            await self._store_lines(
                {number: read.lines[number] for number in numbers[first : first + _LINES_AT_ONCE]}
            )

    async def _store_lines(self, lines: dict[int, PortfolioLine]) -> None:
        tests, enrolled = await self._run_entry_tests(lines, shows_progress=False), await self._vens_of(lines)
        trial = await self._plan(lines)
        trial.calculate(tests)
        enrolling = (
            self._context.vtn.enroll(ven.name, ven_id=ven_id, fingerprint=ven.fingerprint, groups=ven.groups)
            for ven_id, ven in trial.new_vens.items()
        )
        results = dict(
            zip(trial.new_vens, await asyncio.gather(*enrolling, return_exceptions=True), strict=True)
        )
        for result in results.values():
            if not isinstance(result, VenRecord | ValueError | Conflict):
                raise result
        refused = {
            number: Outcome("error", f"the VEN cannot be enrolled: {refusal}")
            for number, line in lines.items()
            if isinstance(refusal := results.get(line.site.ven_id or ""), Exception)
        }

        def commit(tx: Transaction) -> None:
            plan = PortfolioPlan(
                tx.connection, {n: line for n, line in lines.items() if n not in refused}, enrolled
            )
            outcomes = plan.calculate(tests) | refused
            for outcome in outcomes.values():
                outcome.status = "imported" if outcome.status == "ready" else outcome.status
            record_progress(tx, self._upload, self._rows(outcomes, lines), _count_adds(outcomes))
            vens = (each for each in results.values() if isinstance(each, VenRecord))
            tx.audit_many(("ven.enrolled", ven.ven_id, {"fingerprint": ven.fingerprint}) for ven in vens)
            plan.store(tx)

        await self._context.write(self._caller, commit)

    async def _read(self) -> PortfolioFile:
        sent_at, query = self._upload.created_at, sa.select(db.contracts.c.resource_id).distinct()
        in_use = await self._context.read(lambda connection: set(connection.scalars(query)))
        today, earliest = self._context.rulebook.day(sent_at), sent_at.astimezone(_LAST_CLOCK).date()

        def first_day(resource_id: str) -> date:
            # A new resource's program may be on a clock where it is still yesterday. In one that is in use,
            # an extra day would change what its other sites are paid.
            return today if resource_id in in_use else earliest

        return await asyncio.to_thread(read_portfolio, self._file, self._upload.options, first_day)

    async def _vens_of(self, lines: Mapping[int, PortfolioLine]) -> dict[str, VenRecord]:
        return await self._context.vtn.get_vens(
            {line.site.ven_id for line in lines.values() if line.site.ven_id}
        )

    async def _plan(self, lines: Mapping[int, PortfolioLine]) -> PortfolioPlan:
        return await self._context.read(partial(PortfolioPlan, lines=lines, vens=await self._vens_of(lines)))

    async def _run_entry_tests(
        self, lines: Mapping[int, PortfolioLine], *, shows_progress: bool
    ) -> dict[int, EntryTest | str]:
        """Test the sites that have meter data and would get a contract with no waiver."""
        context = self._context
        wanted = {n: c for n, line in lines.items() if (c := line.contract) and needs_entry_test(c)}
        has_data = sa.exists().where(db.meter_days.c.site_id == db.sites.c.id)
        metered = sa.select(db.sites.c.id).where(
            db.among(db.sites.c.id, {c.site_id for c in wanted.values()}), has_data
        )
        site_ids = await context.read(lambda connection: set(connection.scalars(metered)))
        tests: dict[int, EntryTest | str] = {}
        for number, contract in wanted.items():
            if contract.site_id not in site_ids:
                continue
            day = min(contract.start, context.rulebook.day(context.now()))
            try:
                tests[number] = test = await run_entry_test(
                    context, contract.site_id, contract.baseline_method, day
                )
                check_passed(test)
            except Invalid as error:
                tests[number] = "; ".join(error.errors.values())
            if shows_progress and len(tests) % _TESTS_BETWEEN_REPORTS == 0:
                await self._record([], {}, rows_done=len(tests))
        return tests

    def _rows(self, outcomes: Mapping[int, Outcome], lines: Mapping[int, PortfolioLine]) -> list[UploadRow]:
        return [
            new_row(
                self._upload,
                number,
                source=f"line {number}",
                site_id=lines[number].site.id if number in lines else None,
                status=outcome.status,
                text=outcome.text,
            )
            for number, outcome in outcomes.items()
        ]

    async def _record(self, rows: list[UploadRow], added: Mapping[str, int], /, **changes: object) -> None:
        await self._context.write(
            self._caller, lambda tx: record_progress(tx, self._upload, rows, added, **changes)
        )


def _count_adds(outcomes: Mapping[int, Outcome]) -> Counter[str]:
    return Counter(f"{name.lower()}s" for outcome in outcomes.values() for name in outcome.adds)
