"""A point is one value in some equipment, whatever the protocol."""

import math
from abc import ABC, abstractmethod
from typing import Annotated, Protocol

from pydantic import BaseModel, ConfigDict, Field, field_validator

from .._interfaces import DeviceError
from ._journal import Journal


class Table(BaseModel):
    """A table of the site file. A misspelt key is an error, and so is a value of the wrong type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


Positive = Annotated[float, Field(gt=0)]
Port = Annotated[int, Field(ge=1, le=65535)]


class PointTable(Table):
    link: str | None = None
    scale: float = 1.0
    offset: float = 0.0

    @field_validator("scale")
    @classmethod
    def _is_not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be 0")
        return scale


class Link(Protocol):
    async def close(self) -> None:
        """Drop the connection. The next request makes a new one."""


class Point(ABC):
    """Values are `raw * scale + offset`. Release writes a fixed value, or else what the point held before."""

    def __init__(
        self, key: str, link: Link, table: PointTable, journal: Journal, release_value: float | None = None
    ) -> None:
        self.key = key
        self.link = link
        self.release_value = release_value
        self.whole_numbers = False
        self._scale, self._offset = table.scale, table.offset
        self._journal = journal

    @property
    def resolution(self) -> float:
        return abs(self._scale) if self.whole_numbers else 0.0

    def check_writable(self, *values: float) -> None:  # noqa: B027 (a protocol need not know)
        """Raise ValueError if the settings already show that these values cannot be written."""

    async def read(self) -> float:
        raw = await self._read()
        if not math.isfinite(raw):
            raise DeviceError(f"{self.key} holds {raw}")
        return raw * self._scale + self._offset

    async def write(self, value: float) -> None:
        if self.restores() and self._journal.original(self.key) is None:
            self._journal.remember(self.key, self._to_raw(await self.read()))
        await self._write(self._to_raw(value))

    async def release(self) -> None:
        if (original := self._journal.original(self.key)) is not None:
            await self._write(original)
            self._journal.forget(self.key)
        if self.release_value is not None:
            await self._write(self._to_raw(self.release_value))

    async def overridden(self) -> bool:
        """Whether someone else's command outranks ours, for a protocol that can tell."""
        return False

    def restores(self) -> bool:
        """Whether release writes back what the point held, which takes the journal."""
        return self.release_value is None

    def _to_raw(self, value: float) -> float:
        raw = (value - self._offset) / self._scale
        return round(raw) if self.whole_numbers else raw

    @abstractmethod
    async def _read(self) -> float: ...

    @abstractmethod
    async def _write(self, raw: float) -> None: ...
