"""Compares all that is owed with what has been stated, and decides which differences to issue or hold."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

from .._model._rulebook import Rulebook
from .._model._settings import Settings
from .._model._statements import Draft, HoldReason, MeteredDelivery, Statement, StatementLine
from ._holds import MANUAL_AMOUNT, Holds, is_manual, review_reasons
from ._ledger import Account, LedgerChanges, Party, Subject, total_of

_MOST_REASONS = 20
_MOST_CHANGES_TOLD = 6
_ALREADY_STATED = "already_stated"


@dataclass(frozen=True, slots=True)
class Explanation:
    """What a statement says about itself, beside its lines."""

    sentences: Sequence[str]
    notes: Sequence[str] = ()
    metered: MeteredDelivery | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Calculation:
    """All that is now owed on a subject, and the doubts about it."""

    subject: Subject
    rulebook: Rulebook
    currency: str
    lines: Mapping[Party, Sequence[StatementLine]]
    holds: Holds
    explain: Callable[[Party, Sequence[str]], Explanation]
    """Gets a party, and the sites that its statement is about."""
    causes: Mapping[str, Sequence[tuple[datetime, str]]] = field(default_factory=dict)
    """When and why each site's figures were last changed."""
    only_sites: Collection[str | None] | None = None
    """If given, what has been stated for any other site stays as it is."""


def reconcile(
    accounts: dict[Party, Account], owed: Calculation, settings: Settings, now: datetime
) -> LedgerChanges:
    """Return the statements and drafts that bring the accounts up to what is owed.

    A party's first lines make its statement, changed ones an adjustment, and the same ones nothing. A
    customer is paid for its other sites while one is in doubt. The resource's statement is held whole.
    """
    changes, holds = LedgerChanges(owed.subject, now), owed.holds
    program = "wholesale" if owed.subject.kind == "wholesale" else owed.rulebook.kind
    parties = sorted({*owed.lines, *accounts}, key=lambda party: party or "")
    differences = {party: _differences(party, accounts[party].statements, owed) for party in parties}
    by_site = {party: holds.of_sites(differences[party], accounts[party]) for party in parties if party}
    of_resource = [*holds.resource, *(r for each in by_site.values() for own in each.values() for r in own)]

    for party in parties:
        account, lines, doubted = accounts[party], differences[party], by_site.get(party or "", {})
        manual = [line for line in account.held.lines if is_manual(line)] if account.held else []
        whole = [
            *holds.everyone,
            *(of_resource if party is None else ()),
            *review_reasons(settings, program, account, total_of(lines)),
            *([MANUAL_AMOUNT] if manual else ()),
        ]
        clear = [] if whole else [line for line in lines if line.site_id not in doubted]
        held = [*(line for line in lines if whole or line.site_id in doubted), *manual]
        if held and any(_amounts(draft.lines) == _amounts(held) for draft in account.rejected):
            held = []
        if clear:
            content = _draft(changes, party, account, owed, clear, (), later=sorted(doubted))
            changes.issue(account, content, closes=not held)
        if held:
            reasons = [*(reason for own in doubted.values() for reason in own), *whole]
            changes.hold(account, _draft(changes, party, account, owed, held, reasons))
        elif account.held and not clear:
            changes.close(account.held, "dropped")
    return changes


def _amounts(lines: Iterable[StatementLine]) -> dict[str, Decimal]:
    return {line.key: line.amount for line in lines if not is_manual(line)}


def _differences(party: Party, before: Sequence[Statement], owed: Calculation) -> list[StatementLine]:
    lines = owed.lines.get(party, ())
    if len({line.key for line in lines}) < len(lines):
        raise ValueError(f"two lines for {party or 'the resource'} on {owed.subject.id} have the same key")
    if not before:
        return list(lines)
    stated: dict[str, Decimal] = defaultdict(Decimal)
    earlier: dict[str, StatementLine] = {}
    for line in (line for statement in before for line in statement.lines if not is_manual(line)):
        stated[line.key] += line.amount
        earlier[line.key] = line
    stated_sites, now = {line.site_id for line in earlier.values()}, {line.key: line for line in lines}
    nothing = {"amount": Decimal(0), "formula": "0", "inputs": {}}
    found = []
    for key in earlier | now:
        line = now.get(key) or earlier[key].model_copy(update=nothing)
        if party is not None and line.site_id not in stated_sites:  # its first lines were held
            found.append(line)
        elif line.amount != stated[key] and (owed.only_sites is None or line.site_id in owed.only_sites):
            difference = {
                "amount": line.amount - stated[key],
                "formula": f"({line.formula}) - {_ALREADY_STATED}",
                "inputs": line.inputs | {_ALREADY_STATED: f"{stated[key]:f}"},
            }
            found.append(line.model_copy(update=difference))
    return found


def _draft(
    changes: LedgerChanges,
    party: Party,
    account: Account,
    owed: Calculation,
    lines: Sequence[StatementLine],
    reasons: Sequence[HoldReason],
    later: Sequence[str] = (),
) -> Draft:
    site_ids = list(dict.fromkeys(line.site_id for line in lines if line.site_id))
    told = owed.explain(party, site_ids)
    notes = [*told.notes, *(f"{id} is under review, and follows on a later statement" for id in later)]
    return changes.new_draft(
        party,
        account,
        currency=owed.currency,
        lines=tuple(lines),
        notes=tuple(notes),
        explanation=(*_explain_adjustment(party, account, owed, lines, changes.now), *told.sentences),
        metered=told.metered,
        reasons=tuple(dict.fromkeys(reasons))[:_MOST_REASONS],
    )


def _explain_adjustment(
    party: Party, account: Account, owed: Calculation, lines: Sequence[StatementLine], now: datetime
) -> Iterator[str]:
    changed = [line for line in lines if _ALREADY_STATED in line.inputs]
    if not changed:
        return
    since = account.statements[-1].issued_at
    own_sites = owed.causes if party is None else dict.fromkeys(line.site_id or "" for line in changed)
    causes = [
        f"{cause} at {site_id}"
        for site_id in own_sites
        for at, cause in owed.causes.get(site_id, ())
        if at > since or at == now
    ]
    if causes:
        named = list(dict.fromkeys(causes))
        more = f", and {len(named) - _MOST_CHANGES_TOLD} more" if named[_MOST_CHANGES_TOLD:] else ""
        yield f"This adjustment was caused by {', '.join(named[:_MOST_CHANGES_TOLD])}{more}."
    elif any(at > since or at == now for each in owed.causes.values() for at, _ in each):
        yield "This adjustment was caused by new data from another site, with which the amount is shared."
    earlier = {line.key: line for statement in account.statements for line in statement.lines}
    for line in changed[:_MOST_CHANGES_TOLD]:
        old = earlier[line.key].inputs if line.key in earlier else {}
        moved = [
            f"{name} went from {old[name]} to {value}"
            for name, value in line.inputs.items()
            if old.get(name, value) != value and name != _ALREADY_STATED
        ]
        stated = Decimal(line.inputs[_ALREADY_STATED])
        what = ", ".join(
            filter(None, [line.label, line.site_id, owed.rulebook.show(line.start) if line.start else None])
        )
        why = f", as {' and '.join(moved)}" if moved else ""
        yield f"{what}: {stated:,f} {owed.currency} is now {stated + line.amount:,f}{why}."
