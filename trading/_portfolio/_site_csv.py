"""Reads a list of sites, as a spreadsheet saves it."""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import ValidationError

from ...market import read_list
from .._model._access import Invalid
from .._model._parties import Customer, Site

_CUSTOMER_COLUMNS = ("customer_name", "customer_email")


@dataclass(frozen=True, slots=True)
class SiteList:
    """A file's sites, by line number."""

    sites: dict[int, Site]
    customers: dict[int, Customer]
    """For the lines that describe their site's customer."""
    faults: dict[int, str]
    notes: tuple[str, ...]


def read_sites(file: bytes, decimal: Literal[".", ","] | None = None) -> SiteList:
    """Read each line into a site or a fault. Raises `Invalid` if the file or its header cannot be read."""
    required = [name for name, field in Site.model_fields.items() if field.is_required()]
    required += ["ven_id", "meter_point"]  # left blank for a site with no VEN
    try:
        found = read_list(
            file,
            columns=[*Site.model_fields, *_CUSTOMER_COLUMNS],
            required=required,
            numbers=["capacity_kw"],
            decimal=decimal,
        )
    except ValueError as error:
        raise Invalid({"file": str(error)}) from None
    except ModuleNotFoundError:
        raise Invalid({"file": "to read spreadsheets, the server needs negawatt[analysis]"}) from None
    # As with any other field, a number's fault begins with its name and a colon.
    faults = {
        line: text.replace("capacity_kw is", "capacity_kw: is", 1) for line, text in found.faults.items()
    }
    result = SiteList({}, {}, faults, found.notes)
    for line, cells in found.rows.items():
        values: dict[str, Any] = dict(cells)
        name, email = (values.pop(column, None) for column in _CUSTOMER_COLUMNS)
        if "signals" in values:
            values["signals"] = values["signals"].split()
        try:
            site = Site.model_validate(values)
            if name:
                result.customers[line] = Customer(id=site.customer_id, name=name, email=email)
            result.sites[line] = site
        except ValidationError as error:
            result.faults[line] = "customer_" * (error.title == "Customer") + str(
                Invalid.from_validation(error)
            )
    return result
