"""Reads a portfolio's spreadsheet: on each line a site, with its customer, its VEN and its contract."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, TypeVar

from pydantic import ValidationError

from ...market import read_list
from .._model._access import Invalid
from .._model._fields import Model, Text
from .._model._parties import Customer, NewContract, NewResource, Site
from .._model._uploads import UploadOptions
from .._portfolio._entry_test import check_method

M = TypeVar("M", bound=Model)

MOST_LINES = 100_000


class NewVen(Model):
    """A VEN to be enrolled, unless one has its ID."""

    name: Text
    fingerprint: Text | None = None
    groups: tuple[Text, ...] = ()


# Each record's fields, with the column that gives them.
_SITE = {name: name for name in Site.model_fields}
_CUSTOMER = {"id": "customer_id", "name": "customer_name", "email": "customer_email"}
_VEN = {"name": "ven_name", "fingerprint": "ven_fingerprint", "groups": "ven_groups"}
_RESOURCE = {"id": "resource_id", "name": "resource_name"}
_CONTRACT = {name: name for name in NewContract.model_fields if name != "site_id"} | {
    "start": "contract_start",
    "end": "contract_end",
    "capacity_kw": "contract_kw",
}
_OTHER_NAMES = {"site_id": "id", "site_name": "name"}
_FLAG_COLUMNS = {"net_metered", "direct_control", "same_day_adjustment", "declines_adjustment"}
# Excel saves TRUE and FALSE in its own language.
_FLAGS = dict.fromkeys(
    [
        "x",
        "wahr",
        "ja",
        "vrai",
        "oui",
        "verdadero",
        "verdadeiro",
        "vero",
        "waar",
        "истина",
        "예",
        "はい",
        "○",
    ],
    True,
)
_FLAGS |= dict.fromkeys(
    ["falsch", "nein", "faux", "non", "falso", "onwaar", "ложь", "아니오", "いいえ"], False
)
COLUMNS = tuple(
    dict.fromkeys(c for each in (_SITE, _CUSTOMER, _VEN, _RESOURCE, _CONTRACT) for c in each.values())
)


@dataclass(frozen=True, slots=True, kw_only=True)
class PortfolioLine:
    """What one line asks for."""

    site: Site
    customer: Customer | None
    ven: NewVen | None
    resource: NewResource | None
    contract: NewContract | None
    given_terms: frozenset[str]
    """The contract's fields that the line states. The others are defaults."""


@dataclass(frozen=True, slots=True)
class PortfolioFile:
    """A file's lines and faults, by line number."""

    lines: dict[int, PortfolioLine]
    faults: dict[int, str]
    notes: tuple[str, ...]


def read_portfolio(file: bytes, options: UploadOptions, first_day: Callable[[str], date]) -> PortfolioFile:
    """Read each line, or its fault. `first_day` gives the usual start of a resource's contracts.

    Raises ValueError if the file or its header cannot be read.
    """
    try:
        found = read_list(
            file,
            columns=[*COLUMNS, *_OTHER_NAMES],
            required=["customer_id", "capacity_kw"],
            numbers=["capacity_kw", "contract_kw", "reference_kw"],
            decimal=options.decimal,
            dates=["contract_start", "contract_end"],
            date_order=options.date_order,
            encoding=options.encoding,
        )
    except ModuleNotFoundError:
        raise ValueError("to read workbooks, the server needs negawatt[analysis]") from None
    for other, name in _OTHER_NAMES.items():
        if (other in found.columns) == (name in found.columns):
            raise ValueError(f"the header needs one of the columns {name} and {other}")
    if not 0 < len(found.rows) + len(found.faults) <= MOST_LINES:
        raise ValueError(f"the file must list from 1 to {MOST_LINES:,} sites")
    result = PortfolioFile({}, dict(found.faults), found.notes)
    for number, row in found.rows.items():
        try:
            cells = {_OTHER_NAMES.get(name, name): _as_typed(text) for name, text in row.items()}
            result.lines[number] = _read_line(cells, options, first_day)
        except Invalid as error:
            result.faults[number] = str(error)
    return result


def _as_typed(cell: str) -> str:
    """A cell may be wrapped over lines, and a Mac keeps accents apart from their letters."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _read_line(
    given: Mapping[str, str], options: UploadOptions, first_day: Callable[[str], date]
) -> PortfolioLine:
    cells: dict[str, Any] = dict(given)
    for column in cells.keys() & {"signals", "ven_groups"}:
        cells[column] = re.split(
            r"[\s,;]+" if column == "signals" else r"\s*[,;]\s*", cells[column].strip(" ,;")
        )
    for column in cells.keys() & _FLAG_COLUMNS:
        cells[column] = _FLAGS.get(cells[column].lower(), cells[column])
    for column in cells.keys() & {"id", "customer_id", "ven_id", "meter_point", "ven_resource_id"}:
        if re.fullmatch(r"\d([.,]\d+)?E\+\d\d", cells[column], re.IGNORECASE):
            raise Invalid({column: f"a spreadsheet has rounded it to {cells[column]}; format it as text"})
    if share := re.fullmatch(r"(\d+(?:[.,]\d+)?) ?(%?)", cells.get("share", ""), re.ASCII):
        cells["share"] = Decimal(share[1].replace(",", ".")) / (100 if share[2] else 1)
    site = _record(Site, _SITE, cells)
    resource = contract = None
    given_terms = frozenset(name for name, column in _CONTRACT.items() if column in given)
    if resource_id := cells.get("resource_id", options.resource_id):
        resource = _record(NewResource, _RESOURCE, cells, id=resource_id, name=resource_id)
        today = first_day(resource_id)
        defaults = {"resource_id": resource_id, "entry_test_waiver": options.entry_test_waiver}
        defaults |= {"site_id": site.id, "capacity_kw": site.capacity_kw, "start": today, "end": today}
        contract = _record(NewContract, _CONTRACT, cells, **defaults)
        if "end" not in given_terms:
            contract = contract.model_copy(update={"end": _a_year_after(contract.start)})
        _check_contract(contract, site)
    elif given_terms:
        raise Invalid({"resource_id": "is needed, as the line gives a contract's terms"})
    ven = _record(NewVen, _VEN, cells, name=site.ven_id) if site.ven_id else None
    if (
        ven
        and ven.fingerprint
        and not re.fullmatch(r"[0-9A-Fa-f]{20}|[0-9A-Fa-f]{64}", bare(ven.fingerprint))
    ):
        raise Invalid({"ven_fingerprint": "must be 10 or 32 pairs of hexadecimal digits"})
    has_customer = not cells.keys().isdisjoint({"customer_name", "customer_email"})
    return PortfolioLine(
        site=site,
        customer=_record(Customer, _CUSTOMER, cells) if has_customer else None,
        ven=ven,
        resource=resource,
        contract=contract,
        given_terms=given_terms,
    )


def bare(fingerprint: str) -> str:
    """Return a fingerprint's digits alone."""
    return re.sub(r"[\s:-]", "", fingerprint).upper()


def _record(kind: type[M], columns: Mapping[str, str], cells: Mapping[str, Any], **defaults: object) -> M:
    """Raises `Invalid`, with each fault under its column's name."""
    try:
        return kind.model_validate(defaults | {f: cells[c] for f, c in columns.items() if c in cells})
    except ValidationError as error:
        faults = Invalid.from_validation(error).errors
    raise Invalid({columns.get(name, name): _in_a_files_words(text) for name, text in faults.items()})


def _in_a_files_words(fault: str) -> str:
    if "valid boolean" in fault:
        return "must be yes or no"
    return re.sub(r"^(Input|String|Value) should", "must", fault.replace("Field required", "is needed"))


def _check_contract(contract: NewContract, site: Site) -> None:
    check_method(contract.baseline_method, "baseline_method")
    if contract.end <= contract.start:
        raise Invalid({"contract_end": f"must be after the start, {contract.start}"})
    if contract.capacity_kw > site.capacity_kw:
        raise Invalid({"contract_kw": f"is above the site's {site.capacity_kw:g} kW"})


def _a_year_after(day: date) -> date:
    return day.replace(year=day.year + 1, day=1) + timedelta(days=day.day - 1)
