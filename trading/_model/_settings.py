"""Trading's settings: the `[trading]` table of the server's configuration file."""

import base64
import binascii
import contextlib
import hmac
import ipaddress
import os
from datetime import time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, HttpUrl, IPvAnyNetwork, model_validator

from ...market import Calendar, Rules, load_method, load_rules
from ...schemas import Unit
from ._access import Role
from ._fields import Day, Email, Id, Model, Price, Span, Text
from ._programs import AuctionTerms

Fraction = Annotated[float, Field(ge=0, le=1)]
Review = Literal["exceptions", "always"]


class ProgramSettings(Model):
    """The rules of one of the default programs."""

    rules: str
    """A settlement preset, or a TOML file of the same form."""
    changes: dict[str, Any] = Field(default_factory=dict)
    """Keys that replace the preset's, table by table."""
    review: Review | None = None
    """In place of the `review` that all programs have."""

    def load(self) -> Rules:
        return load_rules(self.rules, **self.changes)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        rules = self.load()
        load_method(rules.baseline)
        if rules.period_minutes not in (5, 10, 15, 20, 30, 60):
            raise ValueError("period_minutes must divide an hour into multiples of 5 minutes")
        return self


class Spot(ProgramSettings, AuctionTerms):
    """The default spot program."""

    rules: str = "kr-spot-2010"


class Forward(ProgramSettings):
    """The default forward program."""

    rules: str = "fixed-rate"


class Emergency(ProgramSettings):
    """The default emergency program."""

    rules: str = "fixed-rate"
    price: Price | None = None


class Reliability(ProgramSettings):
    """The default reliability program, with the limits on its orders."""

    rules: str = "kr-capacity-2024"
    price: Price | None = None
    notice: Span = timedelta(hours=1)
    windows: tuple[tuple[time, time], ...] = ((time(9), time(12)), (time(13), time(20)))
    """Empty for any time of day."""
    workdays_only: bool = True
    step: Annotated[Span, Field(ge=timedelta(minutes=5))] = timedelta(minutes=15)
    min_duration: Span = timedelta(hours=1)
    max_duration: Span = timedelta(hours=4)
    max_per_day: Annotated[int, Field(ge=1)] = 2
    max_hours_a_year: Annotated[float, Field(gt=0)] = 60


class ResourceSize(Model):
    """The size that a resource must have to be registered."""

    min_sites: Annotated[int, Field(ge=1)] = 11
    min_capacity_kw: Annotated[float, Field(ge=0)] = 10_000
    max_capacity_kw: Annotated[float, Field(gt=0)] | None = None


class EntryRules(Model):
    """The RRMSE test that a site must pass to get a contract."""

    limit: Annotated[float, Field(gt=0)] = 0.3
    """If it is not given, a method with a limit of its own goes by that."""
    days: Annotated[int, Field(ge=1, le=250)] = 45
    hours: tuple[Annotated[int, Field(ge=0, le=23)], Annotated[int, Field(ge=1, le=24)]] = (9, 20)
    days_before: Annotated[int, Field(ge=0, le=366)] = 0
    """How long before enrolment the test days end. KPX uses 20."""


class Monitoring(Model):
    """When orders are checked, and when reserves are called."""

    lead: Span = timedelta(minutes=30)
    """How long before an order starts the regular checks begin."""
    data_delay: Annotated[Span, Field(lt=timedelta(minutes=5))] = timedelta(minutes=1)
    """How long after each 5-minute mark its readings are looked at."""
    answer_within: Span = timedelta(minutes=10)
    lag_window: Annotated[Span, Field(ge=timedelta(minutes=5))] = timedelta(minutes=15)
    dark_after: Annotated[Span, Field(ge=timedelta(minutes=5))] = timedelta(minutes=15)
    """A site that sends no reading for this much of an event is expected to deliver nothing."""
    call_below: Fraction = 0.9
    """Reserves are called when the expected delivery is below this part of the order."""


class Wholesale(Model):
    """The wholesale market's clock, solver and currency."""

    gate: time = time(15)
    """On the day before delivery."""
    gap: Annotated[float, Field(ge=0, lt=1)] = 0.001
    time_limit: Annotated[Span, Field(gt=timedelta(0))] = timedelta(minutes=10)
    lead: Annotated[Span, Field(ge=timedelta(seconds=10), le=timedelta(hours=1))] = timedelta(minutes=5)
    """How long before a real-time interval it is dispatched."""
    currency: Text = "KRW"
    smallest_unit: Annotated[Decimal, Field(gt=0)] = Decimal(1)
    price_groups: tuple[Text, ...] = ()
    """Groups of VENs that get the prices without bidding."""

    @property
    def price_unit(self) -> Unit:
        return Unit.parse(f"{self.currency}/kWh")

    @model_validator(mode="after")
    def _known_currency(self) -> Self:
        with contextlib.suppress(ValueError):
            if self.price_unit.symbol == self.currency:
                return self
        raise ValueError(f"currency must be an ISO 4217 code that OpenADR knows, not {self.currency!r}")


class Webhook(Model):
    """A URL that gets notifications."""

    name: Id
    url: HttpUrl
    secret_env: Text
    """The environment variable that holds the signing secret: `whsec_` and 24 or more bytes in base64."""
    topics: tuple[Text, ...] = ()
    customer_id: Id | None = None
    """With this, the hook gets that customer's notifications, not the operators'."""

    def signing_key(self) -> bytes:
        try:
            key = base64.b64decode(_secret(self.secret_env).removeprefix("whsec_"), validate=True)
        except binascii.Error:
            key = b""
        if len(key) < 24:
            raise ValueError(f"{self.secret_env} must hold whsec_ and at least 24 random bytes in base64")
        return key


class Smtp(Model):
    """The mail server through which notifications go out."""

    host: Text
    port: Annotated[int, Field(ge=1, le=65535)] = 587
    security: Literal["starttls", "tls", "none"] = "starttls"
    ca: Text | None = None
    username: Text | None = None
    password_env: Text | None = None
    sender: Email
    operators: tuple[Email, ...] = ()
    topics: tuple[Text, ...] = ()

    def password(self) -> str | None:
        return _secret(self.password_env) if self.password_env else None

    @model_validator(mode="after")
    def _credentials(self) -> Self:
        if (self.username is None) != (self.password_env is None):
            raise ValueError("give both username and password_env, or neither")
        if self.username and self.security == "none":
            raise ValueError('a password is not sent in the clear; use security = "starttls" or "tls"')
        if self.ca and not os.access(self.ca, os.R_OK):
            raise ValueError(f"ca names {self.ca}, which cannot be read")
        return self


class Cim(Model):
    """The parties' IDs in CIM documents."""

    party: Annotated[Text, Field(max_length=16)] = "AGGREGATOR"
    system_operator: Annotated[Text, Field(max_length=16)] = "SYSTEM-OPERATOR"
    area: Annotated[Text, Field(max_length=18)] = "AREA"


class TrustedProxy(Model):
    """A proxy that signs users in to the console, and names each in a header."""

    addresses: Annotated[tuple[IPvAnyNetwork, ...], Field(min_length=1)]
    """Where its connections come from. From anywhere else the header is ignored."""
    header: Annotated[str, Field(pattern=r"^[A-Za-z0-9-]+$")] = "X-Forwarded-User"
    domain: Text | None = None
    """With "example.com", the header's ann@example.com is the user ann."""
    secret_env: Text | None = None
    """The environment variable with a secret that the proxy must also send, as X-Proxy-Secret."""

    def is_sender(self, address: str | None, secret: str) -> bool:
        """Say whether a request came from this proxy. Raises ValueError if the secret's variable is unset."""
        try:
            sender = ipaddress.ip_address(address or "")
        except ValueError:
            return False
        sender = getattr(sender, "ipv4_mapped", None) or sender
        if not any(sender in network for network in self.addresses):
            return False
        wanted = _secret(self.secret_env) if self.secret_env else secret
        return hmac.compare_digest(*(text.encode(errors="surrogateescape") for text in (secret, wanted)))

    @model_validator(mode="after")
    def _has_its_secret(self) -> Self:
        if self.secret_env:
            _secret(self.secret_env)
        return self


class SecondFactor(Model):
    """Who must have a second factor, and how the keys are stored."""

    required_for: tuple[Role, ...] = ()
    """A user with one of these roles can do nothing in the console but set one up, until it is on."""
    secret_env: Text | None = None
    """The environment variable with a secret under which the keys are encrypted. By default they are not."""

    def secret(self) -> str | None:
        """Return the secret, if one is named. Raises ValueError if its variable is unset."""
        return _secret(self.secret_env) if self.secret_env else None

    @model_validator(mode="after")
    def _has_its_secret(self) -> Self:
        if (secret := self.secret()) and len(secret) < 32:
            raise ValueError(f"{self.secret_env} needs 32 characters or more; try `openssl rand -hex 24`")
        return self


class Settings(Model):
    """Every table and key is optional; docs/trading.md lists them. The defaults are Korea's."""

    timezone: ZoneInfo = ZoneInfo("Asia/Seoul")
    holidays: str | None = "KR"
    extra_holidays: tuple[Day, ...] = ()
    market_context: Text = "urn:negawatt:trading"
    max_reading_gap: Annotated[Span, Field(ge=timedelta(minutes=5), le=timedelta(hours=6))] = timedelta(
        hours=1
    )
    settle_after: Span = timedelta(hours=1)
    """From the end of an order, or the arrival of late data, to the statement."""
    close_month_after: Span = timedelta(days=3)
    review: Review = "exceptions"
    """Which statements are held for an operator: the doubtful ones, or `always` all."""
    review_above: Annotated[Decimal, Field(ge=0)] | None = None
    """A statement or adjustment for more than this, either way, is held as implausible."""
    console_url: HttpUrl | None = None
    """The console's address as its users reach it. With this, notifications link to their pages."""
    session_life: Span = timedelta(hours=12)
    second_factor: SecondFactor = SecondFactor()
    trusted_proxy: TrustedProxy | None = None
    sweep: Annotated[Span, Field(ge=timedelta(milliseconds=100))] = timedelta(minutes=1)
    """How often to look for work that another node left behind."""
    keep_notifications: Annotated[Span, Field(ge=timedelta(days=1))] = timedelta(days=90)
    """How long delivered and failed notifications stay in the outbox."""
    resource: ResourceSize = ResourceSize()
    entry_test: EntryRules = EntryRules()
    spot: Spot = Field(default_factory=Spot)
    forward: Forward = Field(default_factory=Forward)
    reliability: Reliability = Field(default_factory=Reliability)
    emergency: Emergency = Field(default_factory=Emergency)
    wholesale: Wholesale = Field(default_factory=Wholesale)
    monitoring: Monitoring = Monitoring()
    webhooks: tuple[Webhook, ...] = ()
    smtp: Smtp | None = None
    cim: Cim = Cim()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        Calendar(self.holidays)
        if len({hook.name for hook in self.webhooks}) < len(self.webhooks):
            raise ValueError("two webhooks have the same name; give each its own")
        return self


def _secret(variable: str) -> str:
    """Return a variable's value, or the content of the file that VARIABLE_FILE names."""
    value, path = os.environ.get(variable), os.environ.get(f"{variable}_FILE")
    if value and path:
        raise ValueError(f"both {variable} and {variable}_FILE are set; keep one")
    if path:
        try:
            value = Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeDecodeError) as error:
            raise ValueError(f"{variable}_FILE names {path}, which cannot be read: {error}") from None
        if not value:
            raise ValueError(f"{variable}_FILE names {path}, which is empty")
    if not value:
        raise ValueError(f"the environment variable {variable} is not set; the trading settings name it")
    return value
