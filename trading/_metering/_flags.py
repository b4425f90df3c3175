"""Raises flags on suspect and revised values, and carries out an operator's verdict on them.

    open ──accept──> accepted      the values are used
      ├────reject──> rejected      they count as a gap; or, for a revision, the earlier values hold
      └────they are replaced, or their file is withdrawn──> cleared

The marks beside the values decide what is used. A flag is how an operator finds them, and it stays open for
as long as any slot in its span still has its mark.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...vtn import Conflict
from .._model._access import Invalid
from .._model._meter_data import MeterFlag, MeterReview
from .._model._rulebook import Rulebook
from .._model._slots import SLOT, SLOTS_PER_DAY, slot_of, start_of
from .._store import _tables as db
from .._store._context import Message, Transaction
from .._store._meter_tables import meter_flags
from .._store._stale import mark_stale
from . import _marks
from ._days import REPORT, Day, DayKey, note_rewrite, read_days, split_by_day, write_days
from ._estimation import Mask
from ._findings import JOINED_WITHIN, Findings, Suspicion
from ._marks import Marks

_REASONS: dict[int, Any] = _marks.REASONS | {_marks.REVISED: "revision"}
_MARKS = {reason: mark for mark, reason in _REASONS.items()}
_IS_OPEN = meter_flags.c.status == "open"


def publish_findings(tx: Transaction, rulebook: Rulebook, findings: Findings) -> None:
    """Audit, flag and settle again what intake has found."""
    revisions = findings.revisions
    tx.audit_many(
        (
            "meter.revised",
            each.site_id,
            {"start": start_of(each.first), "minutes": 5, "earlier_kwh": each.earlier_kwh, "kwh": each.kwh},
        )
        for each in revisions
    )
    revised = [
        Suspicion(each.site_id, _marks.REVISED, each.first, each.first + len(each.kwh))
        for each in revisions
        if each.needs_review
    ]
    raise_flags(tx, rulebook, [*findings.suspicions, *revised])
    clear_flags(tx, findings.sites_to_recheck)
    revisers = {each.site_id for each in revisions}
    for cause, is_revised in (("late readings", False), ("readings that the site revised", True)):
        changes = [change for change in findings.changes if (change[0] in revisers) == is_revised]
        mark_stale(
            tx, [(site_id, start_of(first), start_of(last)) for site_id, first, last in changes], cause
        )


def raise_flags(
    tx: Transaction, rulebook: Rulebook, suspicions: Sequence[Suspicion], import_id: str | None = None
) -> None:
    """Add a flag for each suspicion and tell the operators, or extend the open flag next to it."""
    if not suspicions:
        return
    sites = db.sites.get_many(tx.connection, (each.site_id for each in suspicions))
    flags: dict[tuple[str, str], list[MeterFlag]] = {}
    for flag in meter_flags.find(tx.connection, db.among(meter_flags.c.site_id, sites), _IS_OPEN):
        if flag.import_id == import_id:
            flags.setdefault((flag.site_id, flag.reason), []).append(flag)
    extended = set()
    for site_id, mark, first, last in sorted(suspicions):
        start, end, reach = start_of(first), start_of(last), JOINED_WITHIN * SLOT
        alike = flags.setdefault((site_id, _REASONS[mark]), [])
        for n, flag in enumerate(alike):
            if flag.start - reach <= end and start <= flag.end + reach:
                alike[n] = flag.model_copy(
                    update={"start": min(start, flag.start), "end": max(end, flag.end)}
                )
                extended.add(flag.id)
                break
        else:
            why = _marks.EXPLANATIONS.get(mark, "not what the site's VEN had sent before")
            alike.append(
                MeterFlag(
                    id="",
                    site_id=site_id,
                    customer_id=sites[site_id].customer_id,
                    reason=_REASONS[mark],
                    explanation=f"the values are {why}",
                    start=start,
                    end=end,
                    import_id=import_id,
                    raised_at=tx.now,
                )
            )
    every = [flag for alike in flags.values() for flag in alike]
    meter_flags.update_many(tx.connection, (flag for flag in every if flag.id and flag.id in extended))
    unnumbered = [flag for flag in every if not flag.id]
    ids = tx.new_ids("flag", len(unnumbered))
    new = [flag.model_copy(update={"id": id}) for flag, id in zip(unnumbered, ids, strict=True)]
    meter_flags.add_many(tx.connection, new)
    tx.audit_many(("meter.flagged", flag.site_id, flag) for flag in new)
    tx.notify_many(
        Message(
            "meter.flagged", f"{flag.site_id}, from {rulebook.show(flag.start)}: {flag.explanation}", flag
        )
        for flag in new
    )


def clear_flags(tx: Transaction, site_ids: Iterable[str]) -> None:
    """Close those of the sites' open flags that have no marked slot left."""
    if not (site_ids := set(site_ids)):
        return
    flags = meter_flags.find(tx.connection, db.among(meter_flags.c.site_id, site_ids), _IS_OPEN)
    days = _read_flagged_days(tx, flags)
    cleared = [flag for flag in flags if not _has_marks(flag, days)]
    meter_flags.update_many(
        tx.connection, (flag.model_copy(update={"status": "cleared"}) for flag in cleared)
    )


def review_flag(tx: Transaction, id: str, review: MeterReview, *, accept: bool) -> MeterFlag:
    """Accept or reject a flag's values, and have the site's orders settled again."""
    flag, verdict = meter_flags.get(tx.connection, id), "accepted" if accept else "rejected"
    if flag.status == verdict:
        return flag
    if flag.status != "open":
        raise Conflict(f"{id} is already {flag.status}; to change its values now, import a meter file")
    start, end = max(review.start or flag.start, flag.start), min(review.end or flag.end, flag.end)
    if end <= start:
        raise Invalid({"start": f"the span must overlap the flag's, {flag.start} to {flag.end}"})
    note_rewrite(tx.connection, flag.site_id)
    days = _read_flagged_days(tx, [flag])
    for number, place, _ in split_by_day(slot_of(start), slot_of(end)):
        if day := days.get((flag.site_id, number, flag.import_id or REPORT)):
            marks = day.marks[place]
            marked = _is_marked(flag, marks)
            marks[marked] = _after_verdict(flag, marks[marked], accept=accept)
    write_days(tx.connection, days)
    tx.audit(f"meter.{verdict}", flag.site_id, {"flag": id, "start": start, "end": end, "note": review.note})
    what = "revised readings" if flag.reason == "revision" else "suspect meter data"
    mark_stale(tx, [(flag.site_id, start, end)], f"{what}, {verdict} on review")
    if not _has_marks(flag, days):
        closed = {
            "status": verdict,
            "reviewed_at": tx.now,
            "reviewed_by": tx.caller.name,
            "note": review.note,
        }
        flag = meter_flags.update(tx.connection, flag, **closed)
    clear_flags(tx, [flag.site_id])  # a revised value may have been under two flags
    return flag


def _after_verdict(flag: MeterFlag, marks: Marks, *, accept: bool) -> Marks:
    marks, was_revised = marks.copy(), (marks & _marks.REVISED) != 0
    if flag.reason != "revision":
        marks &= 0xFF ^ _marks.STATE
        marks |= _marks.ACCEPTED if accept else _marks.REJECTED
    if not accept:
        marks[was_revised] ^= _marks.REVISED | _marks.REVERTED
    elif flag.reason == "revision":
        marks &= 0xFF ^ _marks.REVISED
    return marks


def _is_marked(flag: MeterFlag, marks: Marks) -> Mask:
    bits = _marks.REVISED if flag.reason == "revision" else _marks.STATE | _marks.REVERTED
    marked: Mask = (marks & bits) == _MARKS[flag.reason]
    return marked


def _has_marks(flag: MeterFlag, days: Mapping[DayKey, Day]) -> bool:
    return any(
        _is_marked(flag, day.marks[place]).any()
        for number, place, _ in split_by_day(slot_of(flag.start), slot_of(flag.end))
        if (day := days.get((flag.site_id, number, flag.import_id or REPORT)))
    )


def _read_flagged_days(tx: Transaction, flags: Sequence[MeterFlag]) -> dict[DayKey, Day]:
    wanted: dict[str, set[int]] = {}
    for flag in flags:
        days = range(slot_of(flag.start) // SLOTS_PER_DAY, (slot_of(flag.end) - 1) // SLOTS_PER_DAY + 1)
        wanted.setdefault(flag.site_id, set()).update(days)
    return read_days(tx.connection, wanted, sorted({flag.import_id or REPORT for flag in flags}))
