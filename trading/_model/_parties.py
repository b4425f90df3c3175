"""The portfolio's and the accounts' records. Each is stored as its JSON, so fields may only be added."""

from datetime import date
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SecretStr, model_validator

from ._access import Role
from ._fields import Day, Email, Extended, Id, Kw, Model, Moment, Text

SignalName = Literal["SIMPLE", "LOAD_DISPATCH", "LOAD_CONTROL"]
MethodName = Annotated[str, Field(pattern=r"^[a-z0-9-]{1,40}$")]  # never a path
Password = Annotated[SecretStr, Field(min_length=10, max_length=1024)]


class Customer(Model):
    """The party that owns sites and is paid for them."""

    id: Id
    name: Text
    email: Email | None = None


class Site(Extended):
    """One metered place that can reduce its load."""

    id: Id
    customer_id: Id
    name: Text
    ven_id: Text | None = None
    """The enrolled VEN that serves it. With none, people answer its orders, and files bring its load."""
    meter_point: Text | None = None
    """The rID under which that VEN reports the site's whole load."""
    capacity_kw: Kw
    """The most that the site can shed."""
    ven_resource_id: Text | None = None
    """The OpenADR resource to target, where one VEN serves several sites."""
    meter_kind: Literal["auto", "register"] = "auto"
    """`auto` goes by the report's description; `register` is for a running total not described as one."""
    signals: Annotated[tuple[SignalName, ...], Field(min_length=1)] = ("SIMPLE", "LOAD_DISPATCH")
    """The signals that the site's events carry."""
    net_metered: bool | None = None
    """Whether its export is taken off its import. If absent, it is once its meter has read below zero."""

    _added_fields = ("net_metered",)

    @model_validator(mode="after")
    def _check_ven_fields(self) -> Self:
        if self.ven_id is None and (self.meter_point or self.ven_resource_id):
            raise ValueError("ven_id is needed, as a meter point or resource is one of a VEN's")
        if self.ven_id is not None and self.meter_point is None:
            raise ValueError("meter_point is needed for a site with a VEN")
        return self


class NewResource(Model):
    """A resource to be added."""

    id: Id
    name: Text


class Registration(Extended):
    """The capacity that a resource owes the system operator from `start` up to, but not including, `end`."""

    _added_fields = ("program_id",)
    capacity_kw: Kw
    start: Day
    end: Day
    program_id: Id | None = None
    """The program, of the kind `reliability`, that it is registered in; by default, `reliability`."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        return self


class Resource(NewResource):
    """A group of sites that the market treats as one."""

    registrations: tuple[Registration, ...] = ()

    def registration_on(self, day: date) -> Registration | None:
        """Return the registration that covers a day, if there is one."""
        return next((each for each in self.registrations if each.start <= day < each.end), None)

    def program_in(self, month: str) -> str:
        """Return the ID of the reliability program in which it is registered for a month."""
        found = (
            r.program_id
            for r in self.registrations
            if f"{r.start:%Y-%m}" <= month and f"{month}-01" < str(r.end)
        )
        return next(found, None) or "reliability"


class EntryTest(Model):
    """How well a site's baseline predicts its load."""

    method: str
    day: date
    rrmse: float
    limit: float
    passed: bool
    days_required: int
    by_day: dict[date, float | None]


class NewContract(Extended):
    """The terms on which a site is to join a resource."""

    site_id: Id
    resource_id: Id
    start: Day
    end: Day
    """The first day that is no longer covered."""
    capacity_kw: Kw
    share: Annotated[Decimal, Field(ge=0, le=1, decimal_places=6)] = Decimal(1)
    """The customer's part of what the site earns; the rest is the aggregator's fee."""
    role: Literal["primary", "reserve"] = "primary"
    """A reserve site is called only to cover a shortfall."""
    direct_control: bool = False
    """Whether the site may be curtailed in an emergency, without notice."""
    baseline_method: MethodName | None = None
    """By default, that of each program's rules."""
    same_day_adjustment: bool = False
    abnormal_days: Literal["low", "low-and-high"] | None = None
    entry_test_waiver: Text | None = None
    """A reason to enrol the site without the RRMSE test. It goes into the audit log."""
    reference_kw: Kw | None = None
    """The contracted demand from which the baseline `firm-level` measures a reduction."""
    declines_adjustment: bool | None = None
    """Whether the customer does without the same-day adjustment that a program's baseline brings."""

    _added_fields = ("reference_kw", "declines_adjustment")


class Contract(NewContract):
    """A site's membership of a resource."""

    id: str
    customer_id: str
    entry_test: EntryTest | None = None


class NewUser(Model):
    """A user to be added. A participant needs a `customer_id`."""

    name: Id
    password: Password
    role: Role = "participant"
    customer_id: Id | None = None


class UserChange(Model):
    """A change to a user. What is left out stays as it was."""

    password: Password | None = None
    current_password: SecretStr | None = None
    """Needed to change one's own password."""
    disabled: bool | None = None


class User(Extended):
    """Someone who may sign in. A participant is bound to one customer."""

    _added_fields = ("second_factor",)
    name: str
    role: Role
    customer_id: str | None = None
    disabled: bool = False
    second_factor: Literal["totp"] | None = None
    """Absent unless signing in needs a code as well."""


class SecondFactorSetup(Model):
    """The key of a new second factor, for an authenticator app. It cannot be shown again."""

    secret: str
    uri: str
    """The same as an `otpauth://` address, for a QR code."""
    recovery_codes: tuple[str, ...] = ()
    """Each stands in for a code once, if the app is lost."""


class Token(Model):
    """An API token. Only its hash is kept, so `secret` is shown once, when it is made."""

    id: str
    user_name: str
    label: str
    created_at: Moment
    secret: str | None = None


class AuditEntry(Model):
    """Who did what to which record, and when. It never changes."""

    id: str
    at: Moment
    actor: str
    action: str
    subject: str
    detail: dict[str, Any]


class Notification(Model):
    """One message to one webhook or mailbox."""

    id: str
    topic: str
    channel: Literal["webhook", "email"]
    recipient: str
    summary: str
    data: dict[str, Any]
    created_at: Moment
    status: Literal["pending", "delivered", "failed"] = "pending"
    attempts: int = 0
    due_at: Moment | None = None
    last_error: str | None = None
