"""Issues statements. An issued one never changes: a new reckoning issues only its difference."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

from .._model._statements import Statement, StatementLine
from .._store import _settlement_tables  # noqa: F401  (declares its tables)
from .._store import _tables as db
from .._store._context import Transaction


def issue(
    tx: Transaction,
    *,
    kind: str,
    subject: str,
    month: str,
    resource_id: str,
    currency: str,
    lines: Mapping[str | None, Sequence[StatementLine]],
    notes: Sequence[str] = (),
) -> list[Statement]:
    """Bring the statements on a subject up to `lines`, and return those that this took.

    `lines` holds all that is now owed: under None for the resource, and under its ID for each customer.
    A party's first lines make its statement, changed ones an adjustment, and the same ones nothing.
    `notes` go on the resource's statement only.
    """
    earlier: dict[str | None, list[Statement]] = defaultdict(list)
    where = db.statements.where(kind=kind, subject=subject, resource_id=resource_id)
    for statement in db.statements.find(tx.connection, *where):
        earlier[statement.customer_id].append(statement)
    issued = []
    for party in sorted({*lines, *earlier}, key=lambda party: party or ""):
        before, new = earlier[party], tuple(lines.get(party, ()))
        if len({line.key for line in new}) < len(new):
            raise ValueError(f"two lines for {party or resource_id} on {subject} have the same key")
        if before:
            new = tuple(_differences(before, new))
        if not new:
            continue
        total = sum((line.amount for line in new), Decimal(0))
        statement = Statement(
            id=tx.new_id("statement"),
            kind=kind,
            subject=subject,
            month=month,
            resource_id=resource_id,
            customer_id=party,
            revision=len(before),
            adjusts=before[0].id if before else None,
            issued_at=tx.now,
            currency=currency,
            lines=new,
            total=total,
            notes=tuple(notes) if party is None else (),
            status="unpaid" if total else "nothing-due",
        )
        issued.append(db.statements.add(tx.connection, statement))
        what = "adjustment" if before else "statement"
        tx.audit("statement.issued", statement.id, {"subject": subject, "customer_id": party, "total": total})
        summary = f"{statement.id}: {what} for {subject}, {total:,f} {currency}"
        tx.notify("statement.issued", summary, statement, customer_id=party)
    return issued


def _differences(before: Iterable[Statement], lines: Iterable[StatementLine]) -> Iterable[StatementLine]:
    stated: dict[str, Decimal] = defaultdict(Decimal)
    now: dict[str, StatementLine] = {}
    for line in (line for statement in before for line in statement.lines):
        stated[line.key] += line.amount
        now[line.key] = line.model_copy(update={"amount": Decimal(0), "formula": "0", "inputs": {}})
    for key, line in (now | {line.key: line for line in lines}).items():
        if line.amount != stated[key]:
            yield line.model_copy(
                update={
                    "amount": line.amount - stated[key],
                    "formula": f"({line.formula}) - already_stated",
                    "inputs": line.inputs | {"already_stated": f"{stated[key]:f}"},
                }
            )
