"""Routes for enrolment, registrations and availability."""

# ruff: noqa: RUF012  # pydantic copies a default for each instance

from datetime import datetime
from typing import Any

from pydantic import AwareDatetime, Field

from ...certs import normalize_fingerprint
from ...schemas import Opt, Profile
from .._errors import Conflict, NotFound
from .._records import Delivery, TracedMessage, VenRecord
from .._rest._app import RestApp
from .._rest._routing import Call
from .._vtn import Vtn
from ._fields import Duration, Input, Items, Limit, Output, id_from_key, items


class NewVen(Input):
    name: str
    ven_id: str | None = Field(None, description="Made up by the VTN if left out.")
    fingerprint: str | None = Field(None, description="What `negawatt certs fingerprint` prints.")
    jid: str | None = None
    client_id: str | None = Field(
        None, description="For OpenADR 3. By default it comes with the first secret."
    )
    groups: list[str] = []
    resources: list[str] = []
    registered_as: Profile | None = Field(None, description="Registers it out of band.")
    push_url: str | None = Field(None, description="Where to call a VEN that is registered out of band.")


class VenChange(Input):
    """Only the keys that are given change. A new fingerprint or JID revokes the old one."""

    name: str = ""
    fingerprint: str = ""
    jid: str = ""
    client_id: str = ""
    groups: list[str] = []
    resources: list[str] = []
    trace: bool = False


class Ven(Output):
    ven_id: str
    name: str
    fingerprint: str | None
    jid: str | None
    revoked: bool
    groups: list[str]
    resources: list[str]
    trace: bool
    registered: bool
    registration_id: str | None
    registered_at: datetime | None
    profile: Profile | None
    delivery: Delivery | None
    address: str | None
    report_only: bool
    last_seen: datetime | None
    client_id: str | None
    certificate_expires_at: datetime | None


class Message(Output):
    at: datetime
    sent: bool
    kind: str
    xml: str
    error: str | None = Field(description="Why it could not be read, if so.")


class OptWindow(Output):
    start: datetime
    duration: Duration = Field(description="PT0S has no end.")


class OptSchedule(Output):
    ven_id: str
    opt_id: str
    opt: Opt
    reason: str
    windows: list[OptWindow]
    resources: list[str]
    market_context: str | None
    received_at: datetime
    cancelled_at: datetime | None


class AvailableVen(Output):
    ven_id: str
    whole: bool
    resources: list[str]
    unavailable_resources: list[str]


def _message(traced: TracedMessage) -> Message:
    xml = traced.xml.decode(errors="replace")
    return Message(at=traced.at, sent=traced.sent, kind=traced.kind, xml=xml, error=traced.error)


def _repeats(new: NewVen, ven: VenRecord) -> bool:
    fingerprint = new.fingerprint and normalize_fingerprint(new.fingerprint)
    asked = (new.name, fingerprint or ven.fingerprint, set(new.groups), set(new.resources))
    return asked == (ven.name, ven.fingerprint, set(ven.groups), set(ven.resources))


def add_routes(api: RestApp, vtn: Vtn) -> None:
    @api.route("POST", "/vens", status=201, idempotent=True)
    async def enroll(body: NewVen, call: Call) -> Ven:
        """Enrol a VEN, so that it can register."""
        key = call.idempotency_key
        ven_id = id_from_key("ven", key) if body.ven_id is None else body.ven_id
        arguments: dict[str, Any] = dict(body) | {"ven_id": ven_id}
        try:
            return Ven.model_validate(await vtn.enroll(**arguments))
        except Conflict as conflict:
            try:
                if key and ven_id and _repeats(body, earlier := await vtn.get_ven(ven_id)):
                    return Ven.model_validate(earlier)
            except NotFound:
                pass
            raise conflict from None

    @api.route("GET", "/vens")
    async def list_vens(
        group: str | None = None, limit: Limit = 100, cursor: str | None = None
    ) -> Items[Ven]:
        """List VENs, in order of enrolment."""
        return items(await vtn.list_vens(group=group, limit=limit, cursor=cursor), Ven.model_validate)

    @api.route("GET", "/vens/{ven_id}")
    async def get_ven(ven_id: str) -> Ven:
        """Get a VEN."""
        return Ven.model_validate(await vtn.get_ven(ven_id))

    @api.route("PATCH", "/vens/{ven_id}")
    async def update_ven(ven_id: str, body: VenChange) -> Ven:
        """Change a VEN, replace its certificate, or switch tracing on or off."""
        return Ven.model_validate(await vtn.update_ven(ven_id, **body.given()))

    @api.route("DELETE", "/vens/{ven_id}")
    async def remove_ven(ven_id: str) -> None:
        """Delete a VEN with its readings and answers, for good."""
        await vtn.remove_ven(ven_id)

    @api.route("POST", "/vens/{ven_id}/revoke")
    async def revoke(ven_id: str) -> Ven:
        """Refuse a VEN's certificate from now on."""
        return Ven.model_validate(await vtn.revoke(ven_id))

    @api.route("POST", "/vens/{ven_id}/reregister", status=202)
    async def request_reregistration(ven_id: str) -> None:
        """Ask a VEN to register again."""
        await vtn.request_reregistration(ven_id)

    @api.route("POST", "/vens/{ven_id}/cancel-registration", status=202)
    async def cancel_registration(ven_id: str) -> None:
        """End a VEN's registration. It stays enrolled."""
        await vtn.cancel_registration(ven_id)

    @api.route("GET", "/vens/{ven_id}/messages")
    async def messages(ven_id: str, limit: Limit = 100) -> Items[Message]:
        """List the latest messages exchanged while the VEN was traced, oldest first."""
        return items(await vtn.messages(ven_id, limit=limit), _message)

    @api.route("GET", "/vens/{ven_id}/opt-schedules")
    async def opt_schedules(ven_id: str) -> Items[OptSchedule]:
        """List a VEN's opt schedules."""
        return items(await vtn.opt_schedules(ven_id), OptSchedule.model_validate)

    @api.route("GET", "/availability", tag="vens")
    async def availability(
        start: AwareDatetime,
        end: AwareDatetime,
        ven_id: list[str] | None = None,
        market_context: str | None = None,
        default: Opt = Opt.IN,
    ) -> Items[AvailableVen]:
        """List the VENs whose opt schedules leave them free for the whole period."""
        found = await vtn.available(
            start, end, ven_ids=ven_id, market_context=market_context, default=default
        )
        return items(found, AvailableVen.model_validate)
