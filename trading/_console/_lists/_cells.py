"""A list's values, as a page shows them and as a spreadsheet gets them."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any
from urllib.parse import quote
from zoneinfo import ZoneInfo

from ....market import csv_text
from ._spec import Column, Row

NUMERIC_KINDS = ("number", "kwh", "money", "percent", "rate")


def typed(column: Column, row: Row, part: str = "value") -> Any:
    """Return a part of a cell in its own type. What SQL takes out of a record's JSON is text."""
    value = column.take(row, part)
    if isinstance(value, str) and part in ("value", "until"):
        if column.kind in ("moment", "ago"):
            return datetime.fromisoformat(value)
        if column.kind in NUMERIC_KINDS:
            return Decimal(value)
        if column.kind == "json":
            return json.loads(value)
    return value


def link_of(column: Column, row: Row) -> str | None:
    """Return the address that a cell leads to, if any."""
    target = column.take(row, "value" if column.id is None else "id")
    if column.link is None or target is None:
        return None
    return re.sub(
        r"\{(\w*)\}", lambda name: quote(str(row[name[1]] if name[1] else target), safe=""), column.link
    )


def write_csv(columns: Sequence[Column], rows: Iterable[Row], zone: ZoneInfo) -> bytes:
    """Return rows as UTF-8 with a byte-order mark, in which no text can be taken for a formula."""
    parts = [(column, part) for column in columns for part in column.parts()]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_heading(column, part) for column, part in parts)
    for row in rows:
        writer.writerow(_exported(typed(column, row, part), row.get("zone", zone)) for column, part in parts)
    return text.getvalue().encode("utf-8-sig", errors="replace")


def _heading(column: Column, part: str) -> str:
    unit = "currency" if column.kind == "money" else "note"
    return f"{column.heading} { {'value': '', 'id': 'ID', 'unit': unit, 'until': 'until'}[part] }".strip()


def _exported(value: Any, zone: ZoneInfo) -> object:
    if isinstance(value, datetime):
        return value.astimezone(zone).isoformat(timespec="seconds")
    if isinstance(value, int | float | Decimal):
        return value
    if isinstance(value, dict):
        value = json.dumps(value, ensure_ascii=False)
    return "" if value is None else csv_text(str(value))
