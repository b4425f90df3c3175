"""The EiRegisterParty service."""

from datetime import datetime

import sqlalchemy as sa

from ... import schemas
from ...schemas import Code, CreatedPartyRegistration, CreatePartyRegistration, Message, Profile
from ...transport import Peer
from .._cluster._replica import Node
from .._errors import Rejected
from .._model._settings import Settings
from .._model._states import RegistrationState
from .._model._ven_cache import CachedVen, StoredVen
from .._records import Delivery
from .._store import _outbox, _vens
from . import _registration_rules as rules
from ._rejection import success, supported_profiles
from ._subscriptions import own_metadata


def query(node: Node, request: schemas.QueryRegistration, peer: Peer) -> Message:
    """Answer an oadrQueryRegistration, which anyone who passes the transport may send."""
    try:
        ven = rules.identify(node.ven_cache, peer, None, node.settings)
    except Rejected:
        return _created(request, None, node.settings)
    return _created(
        request, ven if ven.state is RegistrationState.REGISTERED else None, node.settings
    )  # rule 404


async def register(
    node: Node, request: CreatePartyRegistration, peer: Peer, *, unless_registered: bool = False
) -> Message:
    now, settings = node.clock.now(), node.settings
    metadata = own_metadata(node, now)

    def work(connection: sa.Connection) -> tuple[StoredVen, bool]:
        before = _find_or_admit(connection, request, peer, settings)
        ven = rules.apply_registration(before, request, peer, now, settings)
        if unless_registered and before.state is not RegistrationState.ENROLLED:
            return before, False
        _vens.save(connection, ven)
        if request.registration_id:
            queue = _outbox.of_ven(connection, ven.id)
            _outbox.remove(
                connection, [queued for queued in queue if queued.is_a(schemas.RequestReregistration)]
            )
            return ven, False
        begin_session(connection, ven, metadata(ven.ven_id), now, known_before=bool(before.registration_id))
        return ven, True

    ven, is_new = await node.change(work)
    if known := node.ven_cache.by_key.get(ven.id):
        node.note_last_seen(known, node.clock.monotonic())
    if is_new:
        node.handlers.notify(node.handlers.registration, (known or ven).record(), ven.ven_id)
    return _created(request, ven, settings)


def begin_session(
    connection: sa.Connection, ven: StoredVen, metadata: Message, now: datetime, *, known_before: bool
) -> None:
    if known_before:
        _vens.wipe_session(connection, ven.id)  # rule 406
    if ven.profile is Profile.B:  # rules 301, 309
        # A push must not overtake our reply, so it waits for the VEN's own metadata.
        _outbox.put(connection, ven.id, metadata, held_since=None if ven.delivery is Delivery.PULL else now)


def _find_or_admit(
    connection: sa.Connection, request: CreatePartyRegistration, peer: Peer, settings: Settings
) -> StoredVen:
    ven: StoredVen | None
    if credential := peer.jid or peer.fingerprint:
        ven = _vens.find(connection, "jid" if peer.jid else "fingerprint", credential)
        if ven is None and _vens.is_revoked(connection, credential):
            raise Rejected(Code.NOT_REGISTERED, f"{credential} is revoked")
        if ven is None and peer.jid and _vens.find(connection, "fingerprint", peer.fingerprint):
            raise Rejected(Code.NOT_REGISTERED, "that certificate is enrolled, but not with this JID")
    elif request.ven_id:
        ven = _vens.find(connection, "ven_id", request.ven_id)
    else:
        namesakes = _vens.find_all(connection, "name", request.ven_name or None)
        ven = next((each for each in namesakes if not each.fingerprint and not each.jid), None)
    return ven or rules.admit_new_ven(
        request, peer, _vens.find(connection, "ven_id", request.ven_id or None), settings
    )


def _created(request: Message, ven: StoredVen | None, settings: Settings) -> Message:
    return CreatedPartyRegistration(  # rule 403
        outcome=success(request),
        registration_id=ven.registration_id if ven else None,
        ven_id=ven.ven_id if ven else None,
        vtn_id=settings.vtn_id,
        profiles=supported_profiles(settings),
        poll_interval=settings.poll_interval if ven is None or ven.delivery is Delivery.PULL else None,
    )


async def cancel_registration(
    node: Node, ven: CachedVen, request: schemas.CancelPartyRegistration
) -> Message:
    registration_id = request.registration_id
    if not registration_id and request.ven_id and not node.settings.strict:  # the VEN has only one
        registration_id = ven.registration_id or ""
    if registration_id != ven.registration_id:
        rules.check_registered(ven)
    rules.check_registration_id(ven, registration_id)
    await unregister(node, ven, registration_id)
    return schemas.CanceledPartyRegistration(
        outcome=success(request), registration_id=registration_id, ven_id=ven.ven_id
    )


async def canceled_registration(
    node: Node, ven: CachedVen, answer: schemas.CanceledPartyRegistration
) -> Message:
    if ven.state is RegistrationState.REGISTERED:
        raise Rejected(Code.OUT_OF_SEQUENCE, "the VTN has not cancelled this registration")
    if ven.registration_id is None:
        rules.check_registered(ven)
    await unregister(node, ven, ven.registration_id)
    return schemas.Response(outcome=success(answer), ven_id=ven.ven_id)


async def unregister(node: Node, known: CachedVen, registration_id: str | None) -> None:
    def work(connection: sa.Connection) -> StoredVen | None:
        ven = _vens.find(connection, "id", known.id)
        if ven is None or ven.state is RegistrationState.ENROLLED or ven.registration_id != registration_id:
            return None
        was_registered = ven.state is RegistrationState.REGISTERED
        _vens.unregister(connection, ven)  # rule 407
        return ven if was_registered else None

    if ven := await node.change(work):
        node.handlers.notify(node.handlers.unregistration, ven.record(), ven.ven_id)


async def response(node: Node, ven: CachedVen, answer: schemas.Response) -> Message:
    await node.change(
        lambda connection: _outbox.remove_answered(connection, ven.id, schemas.RequestReregistration, "")
    )
    return schemas.Response(outcome=success(answer), ven_id=ven.ven_id)
