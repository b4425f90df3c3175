"""The JSON forms that several routes share."""

import hashlib
from collections.abc import Callable
from datetime import timedelta
from typing import Annotated, Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator, WithJsonSchema

from ...schemas import format_duration, parse_duration
from .._records import Page

_T = TypeVar("_T")


def _duration(given: object) -> timedelta:
    if isinstance(given, timedelta):
        return given
    if not isinstance(given, str):
        raise ValueError('give an ISO 8601 duration, such as "PT15M"')
    duration = parse_duration(given)
    format_duration(duration)  # refuses a fraction of a second
    return duration


Duration = Annotated[
    timedelta,
    PlainValidator(_duration),
    PlainSerializer(format_duration, return_type=str, when_used="json"),
    WithJsonSchema({"type": "string", "format": "duration", "examples": ["PT15M"]}),
]
Limit = Annotated[int, Field(ge=1, le=10_000)]


class Input(BaseModel):
    """A misspelt key or a number in quotes is an error, not a silent default."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    def given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.model_fields_set}


class Output(BaseModel):
    model_config = ConfigDict(from_attributes=True)


class Items(BaseModel, Generic[_T]):
    items: list[_T]
    next: str | None = None


def items(found: Page[Any] | list[Any], convert: Callable[[Any], _T]) -> Items[_T]:
    return Items(
        items=[convert(item) for item in found], next=found.next if isinstance(found, Page) else None
    )


def id_from_key(kind: str, idempotency_key: str | None) -> str | None:
    """Derive an ID from an idempotency key, so that a repeat on any node finds what the first call made."""
    return idempotency_key and f"{kind}-{hashlib.sha256(idempotency_key.encode()).hexdigest()[:24]}"
