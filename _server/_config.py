"""The settings of `negawatt vtn serve`: a TOML file, overridden by variables, overridden by flags."""

import tomllib
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal

import sqlalchemy as sa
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
from ..trading import Settings
from ._environment import KeysOf, Override, settings_from_environment
from ._secrets import read_secret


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


class TokenIssuerTable(_Table):
    """An identity provider whose JWTs the OpenADR 3 port takes."""

    issuer: str
    audience: str
    jwks_url: str
    token_url: str | None = None
    client_claim: str | None = None
    ca: _Path | None = None


class UpstreamTable(_Table):
    """A system operator's VTN, whose events become orders for one resource."""

    url: str
    name: str
    resource_id: str
    kind: Literal["reliability", "emergency"] = "reliability"
    program_id: str | None = None
    state: _Path
    ven_id: str | None = None
    cert: _Path | None = None
    key: _Path | None = None
    ca: _Path | None = None
    insecure_http: bool = False
    sign: bool = False
    verify: bool = False
    profile: Literal["2.0b", "3.0", "3.1"] | None = None
    client_id: str | None = None
    client_secret_variable: str = "NEGAWATT_CLIENT_SECRET"
    token_url: str | None = None
    scope: str | None = None


class ServerConfig(_Table):
    db: str = "vtn.db"
    host: str = "127.0.0.1"
    port: _Port = 8443
    prefix: str = ""
    api_host: str | None = None
    api_port: _Port = 8081
    api_cert: _Path | None = None
    api_key: _Path | None = None
    rest_port: _Port | None = None
    rest_cert: _Path | None = None
    rest_key: _Path | None = None
    public_url: str | None = None
    token_lifetime: _Duration = timedelta(hours=1)
    token_issuer: TokenIssuerTable | None = None
    keep_reports: _Duration = timedelta(days=2)
    vtn_id: str = "NegawattVTN"
    poll_interval: _Duration = timedelta(seconds=10)
    certs: _Path | None = None
    crl: _Path | None = None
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
    keep_events: _Duration | None = None
    workers: Annotated[int, Field(ge=1, le=256)] = 1
    log_format: Literal["text", "json"] = "text"
    verbose: bool = False
    push: PushTable = PushTable()
    proxy: ProxyTable | None = None
    xmpp: XmppTable | None = None
    trace: TraceTable | None = None
    limits: LimitsTable = LimitsTable()
    trading: Annotated[dict[str, Any], KeysOf(Settings)] = {}
    upstream: list[UpstreamTable] = []

    @field_validator("upstream")
    @classmethod
    def _check_state_files_differ(cls, tables: list[UpstreamTable]) -> list[UpstreamTable]:
        if len({table.state.resolve() for table in tables}) < len(tables):
            raise ValueError("two tables name the same state file; give each its own")
        return tables


def load_config(file: Path | None, flags: Mapping[str, Any], *, checks_trading: bool = False) -> ServerConfig:
    """Read the settings. `flags` holds only those that were given. Raises ValueError for a wrong one.

    A file's relative paths start from its own folder, and all others from the working directory.
    Trading's table is checked only on demand, as that needs files and secrets that a backup does not.
    """
    values: dict[str, Any] = {}
    if file is not None:
        try:
            values = tomllib.loads(file.read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise ValueError(f"{file}: {error}") from None
        if isinstance(db := values.get("db"), str) and "://" not in db:
            values["db"] = str(file.parent / db)
    overrides = settings_from_environment(ServerConfig)
    for name, value in flags.items():
        overrides.append(
            Override(f"--{name.replace('__', '-').replace('_', '-')}", tuple(name.split("__")), value)
        )
    for _, (*tables, key), value in overrides:
        place = values
        for table in tables:
            if not isinstance(place.get(table), dict):
                place[table] = {}
            place = place[table]
        place[key] = value.absolute() if isinstance(value, Path) else value
    within: tuple[str, ...] = ()
    try:
        config = ServerConfig.model_validate(values, context=file and file.parent)
        if checks_trading:
            within = ("trading",)
            Settings.model_validate(config.trading)
    except ValidationError as error:
        faults = (_explain(fault, within, file, overrides) for fault in error.errors())
        raise ValueError("; ".join(faults)) from None
    return config.model_copy(update={"db": with_password(config.db)})


def with_password(db: str) -> str:
    """Put the password from NEGAWATT_DB_PASSWORD, if there is one, into a PostgreSQL URL."""
    password = read_secret("NEGAWATT_DB_PASSWORD")
    if not password or not db.startswith("postgres") or "://" not in db:
        return db
    try:
        url = sa.make_url(db)
    except (sa.exc.ArgumentError, ValueError):
        return db  # the VTN says what is wrong with it
    if url.username is None:
        raise ValueError("with NEGAWATT_DB_PASSWORD, name the user too: postgresql://USER@HOST/NAME")
    return url.set(password=password).render_as_string(hide_password=False)


def _explain(
    fault: Mapping[str, Any], within: tuple[str, ...], file: Path | None, overrides: list[Override]
) -> str:
    location = (*within, *fault["loc"])
    key, reason = ".".join(map(str, location)), fault["msg"].removeprefix("Value error, ")
    sources = [each for each in overrides if location[: len(each.key)] == each.key]
    if fault["type"] == "extra_forbidden":
        reason = "there is no such setting"
    elif fault["type"] in ("list_type", "tuple_type"):
        reason = "give the whole list, as in TOML: [..., ...]"
    if fault["type"] in ("extra_forbidden", "list_type", "tuple_type"):
        sources += [each for each in overrides if each.key[: len(location)] == location]
    if not sources:
        return f"{file}: {key}: {reason}" if file else f"{key}: {reason}"
    source = sources[-1]
    return (
        f"{source.source}: {reason}"
        if len(location) <= len(source.key)
        else f"{source.source}: {key}: {reason}"
    )
