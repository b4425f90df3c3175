"""The RRMSE test that a site must pass to join a resource."""

import asyncio
from datetime import date, timedelta

import numpy as np
import sqlalchemy as sa

from ...market import DirectMeasure, MeterSeries, load_method, preset_names, rrmse
from .._metering import StoredLoads, read_called_days, read_loads
from .._model._access import Invalid
from .._model._parties import EntryTest, NewContract
from .._model._slots import SLOT, slot_of, start_of
from .._store._context import Context


async def run_entry_test(context: Context, site_id: str, method: str | None, day: date) -> EntryTest:
    """Return the test's result as of `day`. Raises `Invalid` if it cannot be run."""
    check_method(method, "method")
    terms = context.settings.entry_test
    rulebook = await context.read(lambda connection: context.rulebooks.for_method(connection, method, day))
    before = day - timedelta(days=terms.days_before)
    end = rulebook.at(before)
    first = slot_of(end - timedelta(days=2 * terms.days + 120))

    def read(connection: sa.Connection) -> tuple[StoredLoads, list[date]]:
        called = read_called_days(connection, rulebook, site_id, end)
        return read_loads(connection, [site_id], first, slot_of(end)), called

    stored, called = await context.read(read)

    def calculate() -> EntryTest:
        kwh = stored.resolve().kwh[0]
        known = np.flatnonzero(~np.isnan(kwh))
        if not len(known):
            raise Invalid({"site_id": f"the entry test needs meter history before {before}; import some"})
        skipped = int(known[0])
        try:
            result = rrmse(
                MeterSeries(
                    start=start_of(first + skipped), interval=SLOT, kwh=kwh[skipped:], tz=rulebook.zone
                ),
                method=rulebook.baseline_method(method),
                before=before,
                calendar=rulebook.calendar,
                exclude=called,
                days=terms.days,
                hours=terms.hours,
                limit=terms.limit if "limit" in terms.model_fields_set else None,
            )
        except ValueError as error:
            raise Invalid({"site_id": f"the entry test cannot be run: {error}"}) from None
        return EntryTest(
            method=result.method,
            day=day,
            rrmse=result.value,
            limit=result.limit,
            passed=result.passed,
            days_required=result.days_required,
            by_day=dict(result.by_day),
        )

    return await asyncio.to_thread(calculate)


def needs_entry_test(contract: NewContract) -> bool:
    """Say whether a contract has no waiver, and a baseline that predicts a load."""
    method = contract.baseline_method
    is_direct = method in preset_names("baseline") and isinstance(load_method(method or ""), DirectMeasure)
    return contract.entry_test_waiver is None and not is_direct


def check_passed(test: EntryTest) -> None:
    """Raise `Invalid` unless the test had all its days, and the site passed."""
    if len(test.by_day) < test.days_required:
        found = f"{len(test.by_day)} of the {test.days_required} working days"
        raise Invalid({"site_id": f"the entry test has only {found} it needs; import more history"})
    if not test.passed:
        result = f"RRMSE {test.rrmse:.1%} with {test.method}, above {test.limit:.0%}"
        raise Invalid({"site_id": f"fails the entry test: {result}; try another baseline_method"})


def check_method(name: str | None, field: str) -> None:
    """Raise `Invalid`, for `field`, unless `name` is None or names a baseline method."""
    if name is None:
        return
    try:
        if not name.replace("-", "").isalnum():  # a caller must not have files read
            raise ValueError("must be a name such as max-4-5")
        load_method(name)
    except ValueError as error:
        raise Invalid({field: str(error)}) from None
