"""A form's values as they were typed, read into typed values, with each fault kept beside its field."""

import contextlib
import hashlib
import json
import math
import re
import secrets
from collections.abc import Iterator, Mapping
from datetime import UTC, date, datetime, time
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ValidationError

from ...vtn import Conflict
from .._model._access import Invalid
from .._model._fields import is_printable

M = TypeVar("M", bound=BaseModel)

MOST_ROWS = 500
MOST_CHOICES = 1000  # in a drop-down list


def stamp_of(record: object) -> dict[str, str]:
    """Return the hidden field by which a form that replaces a record can tell that it is out of date."""
    text = record.model_dump_json() if isinstance(record, BaseModel) else repr(record)
    return {"opened_on": hashlib.sha256(text.encode()).hexdigest()[:16]}


class Form:
    """Fields are named as the services name them, so that a service's `Invalid` finds its field.

    A reader returns None for a field that is blank or faulty, and notes the fault. `check` raises them all.
    """

    def __init__(self, action: str, values: Mapping[str, str], zone: ZoneInfo, csrf_token: str = "") -> None:
        self.action, self.values, self.csrf_token = action, dict(values), csrf_token
        self.errors: dict[str, str] = {}
        self.file = b""
        self.is_allowed = True
        """Whether the user's role may send it. If not, pages leave it out."""
        self.next_key = secrets.token_urlsafe(16)
        self.zone = zone

    @property
    def key(self) -> str:
        """The idempotency key with which the form was sent."""
        return self.values["key"]

    @property
    def general_errors(self) -> list[str]:
        """The faults that have no field to stand beside."""
        return [
            f"{name}: {text}" if name else text
            for name, text in self.errors.items()
            if name not in self.values
        ]

    def fault(self, name: str, text: str) -> None:
        whole = name
        while whole and whole not in self.values:  # the fault may be in one item of a field
            whole = whole.rpartition(".")[0]
        if whole and (item := name.removeprefix(whole)[1:]) and re.fullmatch(r"[\w.-]*[^\d.][\w.-]*", item):
            text = f"{item}: {text}"
        name = whole or name
        if not any(other.startswith(f"{name}.") for other in self.errors):  # a row's fault says it better
            self.errors.setdefault(name, re.sub(r"^(Input|String|Value) should", "must", text))

    def require_opened_on(self, record: object) -> None:
        """Raise `Conflict` if the record has changed since the form was opened, as saving would undo that."""
        if self.values.get("opened_on") != stamp_of(record)["opened_on"]:
            raise Conflict("this has been changed since the form was opened; go back and open it again")

    def check(self) -> None:
        if self.errors:
            raise Invalid(self.errors)

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """Keep the faults of any bad input that the block raises."""
        try:
            yield
        except Invalid as error:
            for name, text in list(error.errors.items()):
                self.fault(name, text)

    def model(self, kind: type[M], /, **values: Any) -> M:
        """Raises `Invalid` with every fault so far. A value of None takes the model's default."""
        return self.exact_model(kind, {name: value for name, value in values.items() if value is not None})

    def exact_model(self, kind: type[M], values: Mapping[str, Any]) -> M:
        """Do as `model` does, but pass None on."""
        with self.catching():
            try:
                record = kind.model_validate(values)
            except ValidationError as error:
                raise Invalid.from_validation(error) from None
        self.check()
        return record

    def json_object(self, name: str, *, exact: bool = False) -> dict[str, Any] | None:
        """A field that holds JSON. If `exact`, its decimals stay text, as money must."""
        try:
            found = json.loads(self.values.get(name, ""), parse_float=str if exact else None)
        except (ValueError, RecursionError) as error:
            self.fault(name, f"must be JSON: {error}")
            return None
        if not isinstance(found, dict):
            self.fault(name, "must be a JSON object, in { and }")
            return None
        return found

    def text(self, name: str, *, required: bool = False) -> str | None:
        text = self.values.get(name, "").strip()
        if not is_printable(text):
            self.fault(name, "must be one line with no control characters")
            return None
        if required and not text:
            self.fault(name, "a value is needed")
        return text or None

    def new_password(self, name: str) -> str:
        password = self.values.get(name, "")
        if not 10 <= len(password) <= 1024:
            self.fault(name, "must be 10 to 1024 characters")
        return password

    def lines(self, name: str) -> list[str]:
        lines = [line.strip() for line in self.values.get(name, "").split("\n") if line.strip()]
        if not all(is_printable(line) and len(line) <= 255 for line in lines):
            self.fault(name, "each line must be at most 255 characters, with no control characters")
        return lines

    def upload(self) -> bytes:
        """The file that came with the form. Raises `Invalid` with every fault so far."""
        if not self.file:
            self.fault("file", "choose a file that is not empty")
        self.check()
        return self.file

    def flag(self, name: str) -> bool:
        return bool(self.values.get(name))

    def digits(self, name: str, *, required: bool = False) -> str | None:
        """A number as it was written, so that money never passes through a float."""
        if (text := self.text(name, required=required)) is None:
            return None
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", text, re.ASCII):
            self.fault(name, "must be a number such as 1250.5, with no commas")
        elif not math.isfinite(float(text)):
            self.fault(name, "is too large")
        else:
            return text
        return None

    def number(self, name: str, *, required: bool = False) -> float | None:
        text = self.digits(name, required=required)
        return None if text is None else float(text)

    def day(self, name: str) -> date | None:
        moment = self._parsed(name, "a date such as 2027-01-05", required=True)
        return moment and moment.date()

    def clock_time(self, name: str) -> time | None:
        try:
            return time.fromisoformat(self.values.get(name, "").strip()).replace(tzinfo=None)
        except ValueError:
            self.fault(name, "must be a time such as 14:00")
            return None

    def moment(self, name: str, *, required: bool = False) -> datetime | None:
        """A time on the local clock. One that comes twice, as summer time ends, is the first."""
        typed = self._parsed(name, "a date and time such as 2027-01-05 14:00", required=required)
        if typed is None or typed.tzinfo is not None:
            return typed
        moment = typed.replace(tzinfo=self.zone).astimezone(UTC)
        if moment.astimezone(self.zone).replace(tzinfo=None) != typed:
            self.fault(name, f"does not exist in {self.zone.key}, as the clocks go forward then")
            return None
        return moment

    def rows(self, group: str, at_least: int = 0) -> range:
        """The numbers of the rows whose fields are named as `group.0.field`."""
        numbered = (re.match(rf"{re.escape(group)}\.([0-9]{{1,4}})\.", name) for name in self.values)
        count = max((int(match[1]) + 1 for match in numbered if match), default=0)
        return range(min(max(count, at_least) + (self.values.get("more") == group), MOST_ROWS))

    def filled_rows(self, group: str, *fields: str) -> list[str]:
        """The prefixes of the rows with any of `fields`. They move up, to be numbered as a list of them."""
        rows: dict[str, dict[str, str]] = {str(n): {} for n in self.rows(group)}
        for name in [name for name in self.values if name.startswith(f"{group}.")]:
            number, _, field = name.removeprefix(f"{group}.").partition(".")
            rows.get(number, {})[field] = self.values.pop(name)

        def is_empty(row: dict[str, str]) -> bool:
            return not any(row.get(field, "").strip() for field in fields)

        ordered = sorted(rows.values(), key=is_empty)
        for n, row in enumerate(ordered):
            self.values |= {f"{group}.{n}.{field}": text for field, text in row.items()}
        return [f"{group}.{n}" for n, row in enumerate(ordered) if not is_empty(row)]

    def _parsed(self, name: str, wanted: str, *, required: bool) -> datetime | None:
        if (text := self.text(name, required=required)) is None:
            return None
        with contextlib.suppress(ValueError):
            if 1990 <= (typed := datetime.fromisoformat(text)).year <= 2200:
                return typed
            wanted = "between the years 1990 and 2200"
        self.fault(name, f"must be {wanted}")
        return None
