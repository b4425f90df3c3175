"""The reasons for which money is held, and how far each reaches."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any

from .._metering import Measurement
from .._model._rulebook import Rulebook
from .._model._settings import Settings
from .._model._statements import HoldReason, StatementLine
from ._ledger import Account, Party

Lines = Mapping[Party, Sequence[StatementLine]]

MANUAL_KEY = "manual/"
MANUAL_AMOUNT = HoldReason(code="manual-adjustment", text="an operator has added an amount by hand")
REVIEW = HoldReason(code="review", text='every statement is reviewed, as the settings have review = "always"')

# A site's money depends on another's doubtful data if that could move it by more than this share.
_MATERIAL = Decimal("0.005")
# Of the reference days that the method takes. One lost day in five is only noted on the statement.
ENOUGH_DAYS = 0.8
# In multiples of the contracted capacity. A site that shuts down can well shed several times that.
_IMPLAUSIBLE_REDUCTION = 10
# In multiples of both the contracted capacity and the baseline. A mill that restarts after idle days
# rises by several times both, and validation has already judged the load against its history.
_IMPLAUSIBLE_RISE = 10
_CODES: dict[str, Any] = {"revised-data": "revised-readings"}


@dataclass(slots=True)
class Holds:
    """What casts doubt on a calculation."""

    by_site: dict[str, list[HoldReason]] = field(default_factory=dict)
    """These hold a site's lines, and with them the resource's statement."""
    resource: list[HoldReason] = field(default_factory=list)
    everyone: list[HoldReason] = field(default_factory=list)
    revisions: list[HoldReason] = field(default_factory=list)
    """These hold each adjustment that raises a site's share of the money, however little."""

    def of_sites(self, lines: Iterable[StatementLine], account: Account) -> dict[str, list[HoldReason]]:
        """Return the reasons for holding each site that these new lines are about."""
        totals = _totals_by_site(lines)
        found = {site_id: self.by_site[site_id] for site_id in totals if site_id in self.by_site}
        if self.revisions and account.statements:
            return {site_id: self.revisions for site_id, total in totals.items() if total > 0} | found
        return found


def is_manual(line: StatementLine) -> bool:
    return line.key.startswith(MANUAL_KEY)


def find_doubts(
    site_id: str, measured: Measurement, capacity_kw: float, rulebook: Rulebook
) -> tuple[HoldReason, ...]:
    """Return the reasons not to pay on a site's measurement without review."""
    reasons = [
        HoldReason(
            code=_CODES.get(doubt.kind, doubt.kind),
            text=doubt.text,
            site_id=site_id,
            start=doubt.start,
            import_id=doubt.import_id,
        )
        for doubt in measured.doubts
    ]
    periods = measured.result.periods
    if measured.days_found < ENOUGH_DAYS * measured.days_needed:
        text = (
            f"{site_id} has data for {measured.days_found} of the {measured.days_needed} reference days "
            f"that its {measured.result.method} baseline needs"
        )
        reasons.append(
            HoldReason(code="too-few-baseline-days", text=text, site_id=site_id, start=periods[0].start)
        )
    for period in periods:
        hours = (period.end.timestamp() - period.start.timestamp()) / 3600
        kw, usual_kw = period.reduction_kwh / hours, abs(period.baseline_kwh or 0) / hours
        if kw > _IMPLAUSIBLE_REDUCTION * capacity_kw or -kw > _IMPLAUSIBLE_RISE * max(capacity_kw, usual_kw):
            text = (
                f"{site_id}, {rulebook.show(period.start, period.end)}: "
                f"a {'reduction' if kw > 0 else 'rise'} of {abs(kw):,.0f} kW is implausible, "
                f"with a contract for {capacity_kw:,g} kW and a baseline of {usual_kw:,.0f} kW"
            )
            return (
                *reasons,
                HoldReason(code="implausible-amount", text=text, site_id=site_id, start=period.start),
            )
    return tuple(reasons)


def awaited_file_reason(site_id: str, start: datetime) -> HoldReason:
    """Return the reason to hold a site with no VEN, whose data is late by design, whatever the gap policy."""
    text = f"{site_id} has no VEN, and no meter file has yet brought its load in this order"
    return HoldReason(code="missing-data", text=text, site_id=site_id, start=start)


def hold_dependents(
    holds: Holds,
    doubts: Mapping[str, Sequence[HoldReason]],
    lines: Lines,
    alternatives: Iterable[Lines],
    unit: Decimal,
) -> None:
    """Hold the money that would be different if the doubtful sites had delivered otherwise.

    `alternatives` are the same lines, worked out for other deliveries of those sites. So this needs to know
    nothing of a program's caps, penalties or ways of sharing.
    """
    named = ", ".join(sorted(doubts)[:3]) + (f" and {len(doubts) - 3} more" if len(doubts) > 3 else "")
    text = f"the amount is shared with {named}, whose data is in doubt"
    dependent = [HoldReason(code="depends-on-other-site", text=text, site_id=min(doubts))]
    if any(reason.code == "revised-readings" for own in doubts.values() for reason in own):
        holds.revisions = dependent
    totals = _totals_by_site(_customers_lines(lines))
    counts: dict[str | None, int] = defaultdict(int)
    for line in _customers_lines(lines):
        counts[line.site_id] += 1
    for other in alternatives:
        other_totals = _totals_by_site(_customers_lines(other))
        for site_id in {*totals, *other_totals} - holds.by_site.keys():
            amount = totals.get(site_id, Decimal(0))
            rounding = unit * counts[site_id]  # each shared line may gain or lose its spare unit
            if abs(other_totals.get(site_id, 0) - amount) > max(_MATERIAL * abs(amount), rounding):
                holds.by_site[site_id] = list(doubts.get(site_id, dependent))
        if sum(line.amount for line in other.get(None, ())) != sum(
            each.amount for each in lines.get(None, ())
        ):
            holds.resource = [reason for own in doubts.values() for reason in own]


def review_reasons(settings: Settings, kind: str, account: Account, total: Decimal) -> Iterator[HoldReason]:
    """Yield the reasons that come from the settings and a party's history, whatever its data."""
    if settings.review_above is not None and abs(total) > settings.review_above:
        text = f"{abs(total):,f} is more than the {settings.review_above:,f} that review_above allows"
        yield HoldReason(code="implausible-amount", text=text)
    if adjusted := [each.id for each in account.statements if any(map(is_manual, each.lines))]:
        text = f"{adjusted[-1]} was adjusted by hand, and may already have paid this"
        yield HoldReason(code="manual-adjustment", text=text)
    if (getattr(getattr(settings, kind, None), "review", None) or settings.review) == "always":
        yield REVIEW


def _customers_lines(lines: Lines) -> Iterator[StatementLine]:
    return (line for party, own in lines.items() if party is not None for line in own)


def _totals_by_site(lines: Iterable[StatementLine]) -> dict[str, Decimal]:
    totals: dict[str, Decimal] = defaultdict(Decimal)
    for line in lines:
        if line.site_id:
            totals[line.site_id] += line.amount
    return totals
