"""From a message and its sender to the reply, whatever the transport."""

import logging
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Any

from ... import schemas
from ...schemas import Code, Message, Outcome, Profile
from ...schemas._copies import copier
from ...transport import Peer, Refusal
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable, Rejected
from .._handlers import log
from .._model._documents import V3_PROFILES
from .._model._states import RegistrationState
from .._model._ven_cache import CachedVen
from . import _events, _opts, _polling, _registration, _reports, _subscriptions
from ._registration_rules import check_registered, check_ven_id, identify, is_anonymous
from ._rejection import rejection

Service = Callable[[Node, CachedVen, Any], Awaitable[Message]]

SERVICES: dict[type[Message], Service] = {
    schemas.CreatedEvent: _events.created_event,
    schemas.CreateOpt: _opts.create_opt,
    schemas.CancelOpt: _opts.cancel_opt,
    schemas.RegisterReport: _reports.register_report,
    schemas.CreatedReport: _reports.created_report,
    schemas.UpdateReport: _reports.update_report,
    schemas.CanceledReport: _reports.canceled_report,
    schemas.RegisteredReport: _subscriptions.registered_report,
    schemas.CreateReport: _subscriptions.create_report,
    schemas.UpdatedReport: _subscriptions.updated_report,
    schemas.CancelReport: _subscriptions.cancel_report,
    schemas.Response: _registration.response,
    schemas.CancelPartyRegistration: _registration.cancel_registration,
    schemas.CanceledPartyRegistration: _registration.canceled_registration,
}
# A repeat of either comes from a VEN that is no longer registered.
_WHILE_UNREGISTERED = (schemas.CancelPartyRegistration, schemas.CanceledPartyRegistration)
_NOTHING_WAITING = schemas.Response(outcome=Outcome(description="OK"))
_addressed = copier(schemas.Response, "ven_id")


class Router:
    def __init__(self, node: Node) -> None:
        self._node = node

    async def handle(self, message: Message, peer: Peer) -> Message | None:
        node = self._node
        try:
            known = node.sequence
            try:
                return await self._serve(message, peer)
            except Rejected:  # perhaps only because this node is a moment behind another
                await node.catch_up()
                if node.sequence == known:
                    raise
                return await self._serve(message, peer)
        except Rejected as error:
            level = logging.WARNING if isinstance(message, schemas.CreatePartyRegistration) else logging.INFO
            log.log(
                level,
                "answered oadr%s from %s with %d: %.300s",
                type(message).__name__,
                peer,
                error.code,
                error,
            )
            return rejection(message, error, node.settings)
        except DatabaseUnavailable:
            raise Refusal(
                503, "the VTN cannot store anything just now", retry_after=timedelta(seconds=2)
            ) from None

    async def _serve(self, message: Message, peer: Peer) -> Message | None:
        node = self._node
        if type(message) is schemas.Poll:
            ven = self._sender(message, peer)
            monotonic = node.clock.monotonic()
            node.note_last_seen(ven, monotonic)
            quiet = (
                ven.served_revision == node.event_cache.revision
                and monotonic < ven.next_message_due
                and monotonic < ven.events_resend_due
            )
            waiting = None if quiet else await _polling.next_for_poll(node, ven)
            return waiting or _addressed(_NOTHING_WAITING, ven.ven_id)  # rule 500
        if isinstance(message, schemas.QueryRegistration):
            return _registration.query(node, message, peer)
        if isinstance(message, schemas.CreatePartyRegistration):
            # Four more writes follow it. Admitted without limit, a fleet times out halfway and starts again.
            if node.database._writes.is_behind:
                raise Refusal(503, "the VTN is too busy to register a VEN", retry_after=timedelta(seconds=10))
            return await _registration.register(node, message, peer)
        if isinstance(message, schemas.Response) and is_anonymous(peer) and not message.ven_id:
            return None  # there is no telling whose it is, and the re-registration that follows says as much
        if isinstance(message, schemas.RequestEvent) and peer.profile is Profile.A:
            await self._admit_2a(message, peer)
        if type(message) not in SERVICES and not isinstance(message, schemas.RequestEvent):  # rule 33
            raise Rejected(Code.COMPLIANCE_ERROR, f"only a VTN sends oadr{type(message).__name__}")
        ven = self._sender(message, peer)
        node.note_last_seen(ven, node.clock.monotonic())
        if isinstance(message, schemas.RequestEvent):
            return await _events.request_event(node, ven, message, peer.profile)
        return await SERVICES[type(message)](node, ven, message)

    def _sender(self, message: Message, peer: Peer) -> CachedVen:
        ven_id = getattr(message, "ven_id", None)
        ven = identify(self._node.ven_cache, peer, ven_id, self._node.settings)
        if ven.state is RegistrationState.ENROLLED and not isinstance(message, _WHILE_UNREGISTERED):
            check_registered(ven)
        if ven.profile in V3_PROFILES:
            raise Rejected(Code.NOT_REGISTERED, "this VEN last spoke OpenADR 3; register again to use 2.0")
        check_ven_id(ven, ven_id)
        if ven.certificate_expires_at is None and peer.certificate is not None:
            self._node.note_certificate(ven, peer.certificate.not_valid_after_utc)
        return ven

    async def _admit_2a(self, message: schemas.RequestEvent, peer: Peer) -> None:
        """Register a 2.0a VEN at its first request, since 2.0a has no registration service."""
        node = self._node
        try:
            if (
                identify(node.ven_cache, peer, message.ven_id, node.settings).state
                is not RegistrationState.ENROLLED
            ):
                return
        except Rejected:
            if not node.settings.open_enrollment:
                raise
        request = schemas.CreatePartyRegistration(ven_id=message.ven_id, profile=Profile.A, http_pull=True)
        await _registration.register(node, request, peer, unless_registered=True)
