"""The base of every record and request, and the kinds of field that they share."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    StringConstraints,
    model_serializer,
)
from pydantic_core import to_jsonable_python

from ._slots import SLOT_SECONDS

_IDENTIFIER = re.compile(r"\w[\w.-]{0,63}")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class Model(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )


class Extended(Model):
    # Its `_added_fields` came after the first release, and are left out while they are empty. So a caller
    # who does not use them sees the same JSON, and an idempotency record's hash of it outlasts the upgrade.
    _added_fields: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _omit_empty_additions(self, serialize: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        fields = serialize(self)
        for name in self._added_fields:
            if getattr(self, name) in (None, ()):
                fields.pop(name, None)
        return fields


def as_json(value: object) -> Any:
    """Return a value, which may hold records, as plain JSON data."""
    if value is None or type(value) in (str, int, bool):
        return value
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: as_json(each) for key, each in value.items()}
    # Before pydantic 2.14, `to_jsonable_python` fails on a record whose class has not been built yet.
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if isinstance(value, Mapping):
        return to_jsonable_python({key: as_json(each) for key, each in value.items()})
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    return to_jsonable_python(value)


def is_printable(text: str) -> bool:
    """Say whether a text is one line with no control characters."""
    return not _CONTROL.search(text)


def _printable(text: str) -> str:
    if not is_printable(text):
        raise ValueError("must be one line with no control characters")
    return text


def _identifier(text: str) -> str:
    if not _IDENTIFIER.fullmatch(text):
        raise ValueError("must be 1 to 64 letters, digits, dots, hyphens or underscores")
    return text


def _email(text: str) -> str:
    if not re.fullmatch(r"[\w.!#$%&'*+/=?^`{|}~-]+@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*", text, re.ASCII):
        raise ValueError("must be one e-mail address, such as ops@example.com")
    return text


def _day(day: date) -> date:
    if not 1990 <= day.year <= 2200:
        raise ValueError("must be between the years 1990 and 2200")
    return day


def is_month(text: str) -> bool:
    """Say whether a text is a month, written as 2027-01."""
    return bool(re.fullmatch(r"(199[0-9]|2[01][0-9]{2})-(0[1-9]|1[0-2])", text))


def _utc(moment: datetime) -> datetime:
    _day(moment)
    return moment.astimezone(UTC)


def _on_mark(moment: datetime) -> datetime:
    if moment.timestamp() % SLOT_SECONDS:
        raise ValueError("must be on a 5-minute mark")
    return moment


Id = Annotated[str, AfterValidator(_identifier)]
Text = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=255), AfterValidator(_printable)
]
Email = Annotated[str, StringConstraints(max_length=254), AfterValidator(_email)]
Day = Annotated[date, AfterValidator(_day)]
Span = Annotated[timedelta, Field(ge=timedelta(0), le=timedelta(days=366))]
Moment = Annotated[AwareDatetime, AfterValidator(_utc)]
SlotBoundary = Annotated[Moment, AfterValidator(_on_mark)]
Kw = Annotated[float, Field(ge=0.001, le=1e8), AfterValidator(lambda kw: round(kw, 3))]
Price = Annotated[Decimal, Field(ge=0, le=10**9, decimal_places=6)]
