"""The records of uploads: files that bring many sites, or many sites' history, at once."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ._fields import Id, Model, Moment, Span, Text

UploadKind = Literal["portfolio", "history"]
UploadStatus = Literal["checking", "checked", "importing", "imported", "failed", "discarded"]
UploadRowStatus = Literal["ready", "warning", "unchanged", "error", "imported"]


class UploadOptions(Model):
    """How to read what a file leaves open. From `tz` on, they are as for one site's meter file."""

    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    encoding: Text | None = None
    """The code page of text that is not Unicode, such as cp932."""
    resource_id: Id | None = None
    """The resource for the rows of a portfolio that name none."""
    entry_test_waiver: Text | None = None
    """The reason to waive the RRMSE test, for the rows of a portfolio that give none."""
    tz: Text | None = None
    """The time zone of a history's times; by default, the server's."""
    unit: Text | None = None
    stamp: Literal["start", "end"] | None = None
    column: Text | None = None
    interval: Span | None = None
    multiplier: Annotated[float, Field(gt=0, le=1e9)] | None = None
    flow: Literal["import", "export", "net", "output"] | None = None
    duplicates: Literal["missing", "first", "last"] | None = None
    is_register: bool | None = None
    skip_bad_rows: bool | None = None

    def for_meter_files(self) -> dict[str, Any]:
        """Return those that are given, as `market.read_meter` takes them."""
        given = self.model_dump(exclude={"resource_id", "entry_test_waiver"}, exclude_none=True)
        return {name.removeprefix("is_"): value for name, value in given.items()}


class Upload(Model):
    """A file that is checked first, and imported once an operator has seen the result."""

    id: str
    kind: UploadKind
    options: UploadOptions
    status: UploadStatus = "checking"
    rows: int = 0
    """The lines of a portfolio, or the meters of a history."""
    rows_done: int = 0
    """How many of them the check or the import has passed."""
    counts: dict[UploadRowStatus, int] = Field(default_factory=dict)
    """How many rows have each status."""
    adds: dict[str, int] = Field(default_factory=dict)
    """How many customers, VENs, sites, resources, contracts or readings it adds."""
    notes: tuple[str, ...] = ()
    problem: str | None = None
    """Why it has failed."""
    created_at: Moment
    created_by: str
    imported_by: str | None = None


class UploadRow(Model):
    """What became, or would become, of one line of a portfolio or one meter of a history."""

    id: str
    upload_id: str
    number: int
    """The line of a portfolio. A history's meters are counted from 1."""
    source: str
    """Where it stands in the file."""
    site_id: str | None = None
    status: UploadRowStatus
    text: str
    """What it adds, or what is wrong with it."""
    import_id: str | None = None
    """The meter import that it became."""
