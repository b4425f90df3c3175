"""The settings of `negawatt vtn serve`: a TOML file, overridden by flags."""

import tomllib
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from ..schemas import parse_duration


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or ".") / path.expanduser()


_Path = Annotated[Path, AfterValidator(_beside_the_file)]
_Port = Annotated[int, Field(ge=0, le=65535)]
_Duration = Annotated[timedelta, BeforeValidator(lambda v: parse_duration(v) if isinstance(v, str) else v)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class PushTable(_Table):
    allow: list[str] = []
    deny: list[str] = []
    public: bool = True


class ProxyTable(_Table):
    addresses: list[str]
    header: str = "X-Client-Cert"


class XmppTable(_Table):
    jid: str
    host: str | None = None
    port: _Port = 5222


class TraceTable(_Table):
    file: _Path
    peers: list[str] = ["*"]


class LimitsTable(_Table):
    body_bytes: int | None = None
    depth: int | None = None
    items: int | None = None
    burst: _Duration | None = None
    in_flight: int | None = None
    connections: int | None = None
    stall: _Duration | None = None
    idle: _Duration | None = None


class UpstreamTable(_Table):
    """A system operator's VTN, whose events become orders for one resource."""

    url: str
    name: str
    resource_id: str
    kind: Literal["reliability", "emergency"] = "reliability"
    state: _Path
    ven_id: str | None = None
    cert: _Path | None = None
    key: _Path | None = None
    ca: _Path | None = None
    insecure_http: bool = False
    sign: bool = False
    verify: bool = False


class ServerConfig(_Table):
    db: str = "vtn.db"
    host: str = "127.0.0.1"
    port: _Port = 8443
    prefix: str = ""
    api_host: str | None = None
    api_port: _Port = 8081
    api_cert: _Path | None = None
    api_key: _Path | None = None
    vtn_id: str = "NegawattVTN"
    poll_interval: _Duration = timedelta(seconds=10)
    certs: _Path | None = None
    insecure_http: bool = False
    certification: bool = False
    open_enrollment: bool = False
    sign: bool = False
    verify: bool = False
    strict: bool = False
    rate_limit: Annotated[float, Field(ge=0)] | None = None
    request_telemetry: bool = True
    telemetry_interval: _Duration | None = None
    redeliver_after: _Duration = timedelta(seconds=30)
    keep_readings: _Duration | None = None
    workers: Annotated[int, Field(ge=1, le=256)] = 1
    log_format: Literal["text", "json"] = "text"
    verbose: bool = False
    push: PushTable = PushTable()
    proxy: ProxyTable | None = None
    xmpp: XmppTable | None = None
    trace: TraceTable | None = None
    limits: LimitsTable = LimitsTable()
    trading: dict[str, Any] = {}
    upstream: list[UpstreamTable] = []

    @field_validator("upstream")
    @classmethod
    def _apart(cls, tables: list[UpstreamTable]) -> list[UpstreamTable]:
        if len({table.state.resolve() for table in tables}) < len(tables):
            raise ValueError("two tables name the same state file; give each its own")
        return tables


def load_config(file: Path | None, flags: Mapping[str, Any]) -> ServerConfig:
    """`flags` holds only those that were given. A file's relative paths start from its own folder."""
    values: dict[str, Any] = {}
    if file is not None:
        try:
            values = tomllib.loads(file.read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise ValueError(f"{file}: {error}") from None
        if isinstance(db := values.get("db"), str) and "://" not in db:
            values["db"] = str(file.parent / db)
    for name, value in flags.items():
        table, _, key = name.partition("__")
        value = value.absolute() if isinstance(value, Path) else value
        earlier = values.get(table)
        values[table] = {**(earlier if isinstance(earlier, dict) else {}), key: value} if key else value
    try:
        return ServerConfig.model_validate(values, context=file and file.parent)
    except ValidationError as error:
        raise ValueError("; ".join(_explain(fault, file, flags) for fault in error.errors())) from None


def _explain(fault: Mapping[str, Any], file: Path | None, flags: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    reason = "there is no such setting" if fault["type"] == "extra_forbidden" else fault["msg"]
    place = f"--{key.replace('_', '-')}" if key in flags else f"{file}: {key}" if file else key
    return f"{place}: {reason.removeprefix('Value error, ')}"
