"""Who a peer is, and what its request to register means."""

from dataclasses import replace
from datetime import datetime
from typing import TypeVar

from ...schemas import Code, CreatePartyRegistration, Profile, TransportName
from ...transport import Peer
from .._errors import Rejected
from .._model._settings import Settings
from .._model._states import RegistrationState, RegistrationTrigger, can_trigger, next_registration_state
from .._model._validation import LONGEST_NAME, is_name, new_id
from .._model._ven_cache import CachedVen, StoredVen, VenCache
from .._records import Delivery

_Ven = TypeVar("_Ven", bound=StoredVen)


def is_anonymous(peer: Peer) -> bool:
    return peer.fingerprint is None and peer.jid is None


def identify(fleet: VenCache, peer: Peer, ven_id: str | None, settings: Settings) -> CachedVen:
    """The enrolled VEN that sent a message bearing `ven_id`."""
    if peer.jid is not None:
        ven = fleet.by_jid.get(peer.jid)
    elif peer.fingerprint is not None:
        ven = fleet.by_fingerprint.get(peer.fingerprint)
    else:
        ven = fleet.by_id.get(ven_id or "")
        if ven is None and settings.insecure_http:
            reason = f"there is no VEN {ven_id!r}; register first" if ven_id else "the message has no venID"
            raise Rejected(Code.INVALID_ID, reason)  # rule 500
    if ven is None:
        raise Rejected(Code.NOT_REGISTERED, f"{_credential(peer)} is not enrolled")  # rule 517
    check_access(ven, peer, settings)
    return ven


def check_access(ven: StoredVen, peer: Peer, settings: Settings) -> None:
    if is_anonymous(peer) and (ven.fingerprint or ven.jid or ven.client_id or not settings.insecure_http):
        raise Rejected(Code.NOT_REGISTERED, "this VEN must prove who it is, with its certificate or JID")
    if peer.jid and peer.fingerprint and ven.fingerprint not in (None, peer.fingerprint):
        raise Rejected(Code.NOT_REGISTERED, "the message is signed with a certificate that is not this VEN's")
    if ven.revoked:
        raise Rejected(Code.NOT_REGISTERED, f"{_credential(peer)} is revoked")


def check_registered(ven: StoredVen) -> None:
    if ven.state is RegistrationState.ENROLLED:
        raise Rejected(Code.NOT_REGISTERED, "this VEN is not registered; register first")  # rule 517


def check_ven_id(ven: StoredVen, ven_id: str | None) -> None:
    if ven_id and ven_id != ven.ven_id:  # rules 21, 512, 517
        raise Rejected(Code.INVALID_ID, f"the venID of this VEN is {ven.ven_id!r}, not {ven_id!r}")


def check_registration_id(ven: StoredVen, registration_id: str) -> None:
    if registration_id != ven.registration_id:  # rule 400
        raise Rejected(Code.INVALID_ID, f"{registration_id!r} is not this VEN's registrationID")


def admit_new_ven(
    request: CreatePartyRegistration, peer: Peer, named: StoredVen | None, settings: Settings
) -> StoredVen:
    """The VEN to enrol for a peer that matches none. `named` is the one that has the venID it claims."""
    if not settings.open_enrollment or (is_anonymous(peer) and not settings.insecure_http):
        who = f"the VEN {request.ven_id or request.ven_name!r}" if is_anonymous(peer) else _credential(peer)
        raise Rejected(Code.NOT_REGISTERED, f"{who} is not enrolled; ask the VTN's operator to enrol it")
    if request.registration_id:
        code = Code.INVALID_ID if is_anonymous(peer) else Code.NOT_REGISTERED
        raise Rejected(code, "this VTN has no such registration; register anew, with no registrationID")
    if named is not None and (
        named.fingerprint or named.jid or named.client_id or named.state is not RegistrationState.ENROLLED
    ):
        raise Rejected(Code.INVALID_ID, f"the venID {request.ven_id!r} belongs to another VEN")  # rule 70
    if not all(is_name(text) for text in (request.ven_id, request.ven_name) if text):
        raise Rejected(
            Code.INVALID_DATA, f"an ID or name must be one line of up to {LONGEST_NAME} characters"
        )
    ven_id = request.ven_id or f"ven-{new_id()}"
    ven = named or StoredVen(ven_id=ven_id, name=request.ven_name or ven_id)
    return replace(ven, fingerprint=peer.fingerprint, jid=peer.jid)


def apply_registration(
    ven: _Ven, request: CreatePartyRegistration, peer: Peer, now: datetime, settings: Settings
) -> _Ven:
    """The VEN as it stands after this registration or re-registration."""
    check_access(ven, peer, settings)
    check_ven_id(ven, request.ven_id)  # rule 402
    if request.registration_id:
        if not can_trigger(ven.state, RegistrationTrigger.RENEW):
            raise Rejected(
                Code.NOT_REGISTERED, "that registration is cancelled; register with no registrationID"
            )
        check_registration_id(ven, request.registration_id)
    else:  # rule 406
        state = next_registration_state(ven.state, RegistrationTrigger.REGISTER)
        ven = replace(ven, state=state, registration_id=new_id(), registered_at=now)
    delivery, address = _route(request, peer, settings)
    return replace(
        ven, profile=request.profile, delivery=delivery, address=address, report_only=request.report_only
    )


def check_push_url(url: str, settings: Settings) -> None:
    if len(url) > 2000:
        raise ValueError("the address is longer than 2000 characters")
    settings.push_to.check_url(url)
    is_secure = url.lower().startswith("https://")
    if not is_secure and not settings.insecure_http:
        raise ValueError("this VTN pushes only to https:// addresses")
    if is_secure and not settings.pushes_over_tls:
        raise ValueError("this VTN has no certificate with which to call an https:// address")


def _route(request: CreatePartyRegistration, peer: Peer, settings: Settings) -> tuple[Delivery, str | None]:
    address = (request.transport_address or "").strip()
    if request.transport == TransportName.XMPP:
        if peer.jid is None or request.profile is Profile.A:
            raise Rejected(Code.DEPLOYMENT_ERROR, "a registration for XMPP must come over XMPP, in 2.0b")
        if address and address.partition("/")[0].casefold() != peer.jid.casefold():
            raise Rejected(Code.INVALID_ID, f"oadrTransportAddress must be a JID of {peer.jid}")
        return Delivery.XMPP, address if "/" in address else peer.address
    if peer.jid is not None:
        raise Rejected(Code.DEPLOYMENT_ERROR, "a registration for HTTP must come over HTTP")
    if request.http_pull is not False:  # a pull VEN's address is often a placeholder
        return Delivery.PULL, None
    if not address:
        raise Rejected(Code.COMPLIANCE_ERROR, "a push VEN must give its oadrTransportAddress")  # rule 402
    try:
        check_push_url(address, settings)
    except ValueError as error:
        raise Rejected(Code.DEPLOYMENT_ERROR, f"cannot push to oadrTransportAddress: {error}") from None
    return Delivery.PUSH, address


def _credential(peer: Peer) -> str:
    if peer.jid:
        return f"the JID {peer.jid}"
    return f"the certificate {peer.fingerprint}" if peer.fingerprint else "this VEN's access"
