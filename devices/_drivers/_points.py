"""A point is one value in some equipment, whatever the protocol."""

import math
import os
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Protocol

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator

from ...schemas import SignalName
from ...ven import Clock
from .._interfaces import DeviceError
from ._journal import Journal


class Table(BaseModel):
    """A table of the site file. A misspelt key is an error, and so is a value of the wrong type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _check_is_set(name: str) -> str:
    if name not in os.environ:
        raise ValueError(f"the environment variable {name} is not set")
    return name


def _check_signal_name(name: str) -> str:
    if name not in list(SignalName) and not name.startswith("x-"):
        raise ValueError(f"{name!r} is not a signal: use one of {', '.join(SignalName)}, or start it with x-")
    return name


SignalNames = list[Annotated[str, AfterValidator(_check_signal_name)]]
EnvironmentVariable = Annotated[str, AfterValidator(_check_is_set)]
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


@dataclass(frozen=True, slots=True)
class LinkContext:
    """What the links of one site file have in common."""

    folder: Path
    shared: dict[Any, Any] = field(default_factory=dict)
    """One protocol's sockets or ports, which several of its links may name."""

    def tls_context(self, ca: str | None) -> ssl.SSLContext:
        """Trust this file's certificates, or else the system's. Raises ValueError if it cannot be loaded."""
        path = None if ca is None else self.folder / ca
        try:
            return ssl.create_default_context(cafile=path)
        except OSError as error:
            raise ValueError(f"ca: cannot load {path}: {error.strerror}") from None


class Link(Protocol):
    """A connection that the points of one or more devices share."""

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
        self.clock = Clock()
        self.timer_s: float | None = None
        """How long a written value lasts, where the equipment ends it by itself."""
        self._scale, self._offset = table.scale, table.offset
        self._journal = journal

    @property
    def resolution(self) -> float:
        return abs(self._scale) if self.whole_numbers else 0.0

    def check_step(self, step_s: float) -> None:  # noqa: B027 (few protocols have a timer)
        """Raise ValueError if a written value would run out between two steps of the site."""

    def check_writable(self, *values: float) -> None:  # noqa: B027 (a protocol need not know)
        """Raise ValueError if the settings already show that these values cannot be written."""

    async def read(self) -> float:
        self._journal.catch_up()
        raw = await self._read()
        if not math.isfinite(raw):
            raise DeviceError(f"{self.key} holds {raw}")
        return raw * self._scale + self._offset

    async def write(self, value: float) -> None:
        if self.restores() and self._journal.original(self.key) is None:
            self._journal.remember({self.key: self._to_raw(await self.read())})
        await self._write(self._to_raw(value))

    async def release(self) -> None:
        if (original := self._journal.original(self.key)) is not None:
            await self._write(original)
            self._journal.forget(self.key)
        if self.release_value is not None:
            await self._write(self._to_raw(self.release_value))

    def has_lost_original(self) -> bool:
        """Whether an override may be in force whose original went with a damaged journal."""
        return self._journal.was_lost and self.restores() and self._journal.original(self.key) is None

    async def write_unjournalled(self, value: float) -> None:
        """Write a value that is no override, and so is never undone."""
        await self._write(self._to_raw(value))

    async def is_overridden(self) -> bool:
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


class DeviceProtocol(NamedTuple):
    """All that a site file needs of a protocol. Each class is made from the table before it."""

    link_table: type[Table]
    link: Callable[[Any, LinkContext], Link]
    point_table: type[PointTable]
    point: Callable[[Any, Any, Journal], Point]
