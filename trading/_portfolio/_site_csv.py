"""Reads a CSV list of sites, as a spreadsheet saves it."""

import csv
import io
import re
from typing import Any

from pydantic import ValidationError

from .._model._access import Invalid
from .._model._parties import Customer, Site

_CUSTOMER_COLUMNS = ("customer_name", "customer_email")


def read_sites(file: bytes) -> tuple[list[tuple[int, Customer | None, Site]], dict[int, str]]:
    """Each good line's number, customer (if the line describes one) and site; and each bad line's fault."""
    try:
        text = file.decode("utf-16" if file[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        raise Invalid({"file": 'is not UTF-8 or UTF-16; in a spreadsheet, save it as "CSV UTF-8"'}) from None
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    try:
        lines = [(reader.line_num, cells) for row in reader if any(cells := [cell.strip() for cell in row])]
    except csv.Error as error:
        raise Invalid({f"line {reader.line_num}": f"is not valid CSV: {error}"}) from None
    header = [name.lower() for name in lines[0][1]] if lines else []
    while header and not header[-1]:
        header.pop()
    _check_header(header)

    rows, faults = [], {}
    for number, cells in lines[1:]:
        if any(cells[len(header) :]):
            faults[number] = (
                f"has more cells than the {len(header)} columns; quote text that holds {delimiter!r}"
            )
            continue
        values: dict[str, Any] = {name: cell for name, cell in zip(header, cells, strict=False) if cell}
        name, email = (values.pop(column, None) for column in _CUSTOMER_COLUMNS)
        if "signals" in values:
            values["signals"] = values["signals"].split()
        if delimiter == ";" and re.fullmatch(r"\d+,(\d{1,2}|\d{4,})", values.get("capacity_kw", "")):
            values["capacity_kw"] = values["capacity_kw"].replace(",", ".")  # 1,000 is left open, and refused
        try:
            site = Site.model_validate(values)
            rows.append(
                (number, Customer(id=site.customer_id, name=name, email=email) if name else None, site)
            )
        except ValidationError as error:
            faults[number] = "customer_" * (error.title == "Customer") + str(Invalid.from_validation(error))
    return rows, faults


def _check_header(header: list[str]) -> None:
    known = [*Site.model_fields, *_CUSTOMER_COLUMNS]
    required = [name for name, field in Site.model_fields.items() if field.is_required()]
    faults = [f"lacks the column {name}" for name in required if name not in header]
    faults += [f"has the unknown column {name!r}" for name in header if name not in known]
    faults += [f"has the column {name} twice" for name in known if header.count(name) > 1]
    if faults:
        raise Invalid({"file": f"{'; '.join(faults)}. The columns are: {', '.join(known)}"})
