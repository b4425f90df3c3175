"""One OpenADR 3 request or reply, as it was on the wire but for its secrets."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from ._message import Role

Json = Any


def parse_json(body: bytes) -> Json:
    """Raises ValueError on anything but JSON in UTF-8, which has no NaN."""

    def refuse(word: str) -> None:
        raise ValueError(f"{word} is not JSON")

    try:
        return json.loads(body.decode(), parse_constant=refuse)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


@dataclass(eq=False, kw_only=True)
class JsonMessage:
    """A reply has its request in `answers`. One that never came has a `failure`, and the status 0."""

    sender: Role
    time: datetime
    method: str = ""
    path: str = ""
    query: Mapping[str, list[str]] = field(default_factory=dict)
    status: int = 0
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)  # with names in lower case
    body: bytes = field(default=b"", repr=False)
    shape: str = ""  # of the body, if it is right; "event[]" is a list
    provoking: bool = False  # wrong on purpose, or the reply to such a request
    failure: str = ""
    answers: "JsonMessage | None" = None
    number: int = 0
    raw: bytes = b""  # the body without its secrets, for reports
    document: Json = field(init=False, default=None, repr=False)
    unreadable: str = field(init=False, default="")

    def __post_init__(self) -> None:
        try:
            self.document = parse_json(self.body)
        except ValueError as error:
            self.unreadable = str(error)

    @property
    def name(self) -> str:
        if self.answers:
            return f"the reply to {self.answers.name}"
        return f"{self.method} {self.path}".strip()

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def refused(self) -> bool:
        return 400 <= self.status < 500

    @property
    def members(self) -> dict[str, Json]:
        """The body if it is a JSON object, or else an empty one."""
        return self.document if isinstance(self.document, dict) else {}

    @property
    def media_type(self) -> str:
        return self.headers.get("content-type", "").partition(";")[0].strip().lower()

    def describe(self) -> str:
        """Return what came, to follow the word "got"."""
        if self.failure or not self.status:
            return self.failure or self.name
        excerpt = "" if self.ok else " ".join(self.raw.decode(errors="replace").split())[:160]
        return f"HTTP {self.status}" + (f" ({excerpt})" if excerpt else "")
