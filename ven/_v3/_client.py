"""The OpenADR 3 client: which request goes next, and what follows when one fails.

OpenADR 3 has no registration. The VEN counts as registered once a poll has succeeded, and then stays so
through outages and restarts, until the application cancels that.
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import timedelta
from enum import Enum, auto

from ...certs import CertificateError
from ...schemas import Report
from ...schemas.v3._names import fit_name
from ...transport import TransportError
from .._log import log
from .._model._records import FOREVER, to_micros
from .._model._timekeeping import Now
from .._runtime._context import Context
from .._runtime._pacing import Pacing
from .._types import Registration
from ._answers import AnswerSender
from ._api import UNAVAILABLE, VtnApi
from ._event_list import EventList
from ._identity import Identity, identify
from ._reports import Reporter
from ._webhook import WebhookListener, list_own, subscribe

_DEFAULT_POLL = timedelta(seconds=10)
_POLL_BESIDE_WEBHOOKS = timedelta(minutes=1)  # their delivery is not promised
_REFRESH = timedelta(hours=1)  # of grants, programs and subscriptions
_SHORTEST_REFRESH_S = 60.0  # when events come for targets that the VEN does not know
_SHORTEST_GAP_S = 1.0  # between polls, however many notifications come
_WHOLE_LINK = (None, 401, 429, 502, 503, 504)


class Lane(Enum):
    """Kinds of work, the most urgent first. Each backs off on its own, so one cannot block the rest."""

    IDENTITY = auto()
    POLL = auto()
    ANSWERS = auto()
    WEBHOOK = auto()
    REPORTS = auto()


@dataclass(frozen=True, slots=True, kw_only=True)
class V3Settings:
    name: str
    ven_id: str | None
    report_only: bool
    poll_interval: timedelta | None
    poll_jitter: float
    longest_backoff: timedelta


class V3Client:
    """The runtime's `Client` for 3.0 and 3.1."""

    has_opt_service = True

    def __init__(
        self, context: Context, api: VtnApi, listener: WebhookListener | None, settings: V3Settings
    ) -> None:
        self._context, self._api, self._listener, self._settings = context, api, listener, settings
        self._name = fit_name(settings.name)
        self._details = [api.url, api.client_id, settings.name]
        self._start_afresh()
        self._events = EventList(context, api, report_only=settings.report_only)
        self.registration_changes: list[Registration | None] = []
        self.received_reports: list[Report] = []
        self.reporter = Reporter(context, api, self._events, self._name)
        self._answers = AnswerSender(context, api, self._events, self._name)
        stored = context.records.get("registration")
        is_ours = stored is not None and stored["details"] == self._details
        self.registration = _registration(stored["ven_id"]) if stored and is_ours else None

    def _start_afresh(self) -> None:
        settings = self._settings
        self._pacing = Pacing(
            Lane, self._context.rng, jitter=settings.poll_jitter, longest_backoff=settings.longest_backoff
        )
        self._identity: Identity | None = None
        self._is_discovered = self._has_polled = self._is_subscribed = False
        self._is_away = self._is_leaving = self._wants_poll = False
        self._subscribed_programs: set[str] = set()
        self._polled_at = self._identified_at = -math.inf

    @property
    def is_registered(self) -> bool:
        return self.registration is not None and not self._is_leaving

    @property
    def is_flushed(self) -> bool:
        context = self._context
        if not self._has_polled or self._is_away or context.events.undecided() or context.events.answers:
            return False
        return not (context.opts.has_unsent or self.reporter.is_behind)

    async def open(self) -> None:
        self._api.on_reply = self._context.note_contact
        if self._listener:
            try:
                await self._listener.open(self._on_notification)
            except CertificateError as error:  # the stored events must run, and polls need no certificate
                log.error("cannot listen for webhooks yet: %s", error)

    def begin(self) -> None:
        self._start_afresh()
        self._events.take_again()
        self.reporter.take_over_from_2b()
        if self.registration:
            self.registration_changes.append(self.registration)

    async def close(self) -> None:
        if self._listener:
            await self._listener.close()
        await self._api.close()

    def note_clock_change(self) -> None:
        self._events.take_again()
        self._wants_poll = True

    def register(self) -> None:
        self._is_away = self._is_leaving = False
        self._wants_poll = True
        self._pacing.recover(Lane.IDENTITY)

    async def leave(self) -> None:
        self._is_leaving = not self._is_away
        self._context.commit()
        await self._context.until(lambda: not self._is_leaving)

    def _on_notification(self) -> None:
        self._wants_poll = True
        self._events.forget_programs()
        self._context.health.note_contact()
        self._context.commit()

    async def run(self) -> None:
        context = self._context
        while True:
            now = context.now()
            if self._is_leaving:
                await self._leave()
                continue
            work = None if self._is_away else self._next_work(now)
            context.commit()
            if work is None:
                await context.wait_for_change(self._idle_for(now))
            else:
                await self._do(*work)

    def _next_work(self, now: Now) -> tuple[Lane, Callable[[], Awaitable[None]]] | None:
        def is_open(lane: Lane) -> bool:
            return self._pacing.allows(lane, now.monotonic)

        if self._wants_poll:
            self._wants_poll = False
            self._pacing.hold(Lane.POLL, self._polled_at + _SHORTEST_GAP_S)
        if not self._pacing.allows(None, now.monotonic):
            return None
        if is_open(Lane.IDENTITY):
            return Lane.IDENTITY, self._identify
        if self._identity and is_open(Lane.POLL):
            return Lane.POLL, self._poll
        if not self._has_polled:
            return None
        if is_open(Lane.ANSWERS) and self._answers.has_work:
            return Lane.ANSWERS, self._answers.send_next
        if self._listener and (is_open(Lane.WEBHOOK) or self._needs_new_subscriptions):
            return Lane.WEBHOOK, self._subscribe
        if self._context.timekeeper.is_confirmed and self.reporter.check_due(micros := to_micros(now.time)):
            return (Lane.REPORTS, lambda: self.reporter.send_next(micros)) if is_open(Lane.REPORTS) else None
        return None

    def _idle_for(self, now: Now) -> timedelta:
        """Return how long nothing is due, unless something happens. A minute at most, as clocks jump."""
        waits, micros = [60, self._pacing.next_opening(now.monotonic)], to_micros(now.time)
        if micros < (due := self.reporter.next_due(micros)) < FOREVER:
            waits.append((due - micros) / 1e6)
        return timedelta(microseconds=math.ceil(round(min(waits) * 1e6, 1)) or 1)

    async def _do(self, lane: Lane, work: Callable[[], Awaitable[None]]) -> None:
        health = self._context.health
        try:
            await work()
        except TransportError as error:
            held = None if error.status in _WHOLE_LINK else lane
            wait = self._pacing.back_off(held, self._context.clock.monotonic(), error.retry_after)
            health.set_problem(f"vtn {held}", str(error))
            log.warning("%s; next try in %.0f s", error, wait)
        except Exception as error:  # a report that cannot be made, say, must not hold up the polls
            wait = self._pacing.back_off(lane, self._context.clock.monotonic())
            health.set_problem(f"vtn {lane}", f"{lane.name.lower()} failed: {error!r}")
            log.exception("%s failed; next try in %.0f s", lane.name.lower(), wait)
        else:
            self._pacing.recover(None)
            if lane in (Lane.ANSWERS, Lane.REPORTS):
                self._pacing.recover(lane)
            health.set_problem(f"vtn {lane}", None)
            if lane is Lane.POLL:
                health.set_problem("vtn None", None)

    async def _identify(self) -> None:
        if not self._is_discovered:
            await self._api.discover()
            self._is_discovered = True
        try:
            self._identity = await identify(self._api, self._settings.name, self._settings.ven_id)
        except TransportError as error:
            if self._identity is None and error.status not in _WHOLE_LINK:  # events do not wait for this
                name = self._settings.ven_id or self._api.client_id or self._settings.name
                self._identity = Identity(name, frozenset({name, self._settings.name}), is_known=False)
            self._is_discovered = self._has_polled  # a proxy may have answered for a VTN that was down
            raise
        self._events.forget_programs()
        self._events.take_again()
        self._answers.forget_opt_outs()
        self._identified_at = self._context.clock.monotonic()
        self._pacing.rest(Lane.IDENTITY, self._identified_at, _REFRESH)

    async def _poll(self) -> None:
        context, identity = self._context, self._identity
        assert identity is not None
        self._polled_at = context.clock.monotonic()
        await self._events.poll(identity, self.reporter.events_awaiting_reports())
        self._has_polled = True
        if self._events.doubts_grants and identity.is_known:
            self._events.doubts_grants = False
            self._pacing.hold(Lane.IDENTITY, self._identified_at + _SHORTEST_REFRESH_S)
        usual = _POLL_BESIDE_WEBHOOKS if self._is_subscribed else _DEFAULT_POLL
        self._pacing.rest(Lane.POLL, context.clock.monotonic(), self._settings.poll_interval or usual)
        if self.registration is None or (identity.is_known and self.registration.ven_id != identity.ven_id):
            log.info("registered as %r with OpenADR %s", identity.ven_id, self._api.profile)
            self.registration = _registration(identity.ven_id)
            self.registration_changes.append(self.registration)
            record = {
                "ven_id": identity.ven_id,
                "registration_id": None,
                "vtn_id": None,
                "poll_seconds": None,
            }
            context.records.put("registration", "", record | {"details": self._details})

    @property
    def _needs_new_subscriptions(self) -> bool:
        assert self._listener is not None
        has_new_program = not self._events.program_ids <= self._subscribed_programs
        return self._is_subscribed and (has_new_program or self._listener.needs_opening)

    async def _subscribe(self) -> None:
        listener, self._is_subscribed = self._listener, False
        assert listener is not None
        try:
            if listener.needs_opening:
                await listener.close()
                await listener.open(self._on_notification)
            await subscribe(self._api, listener, self._name, self._events.program_ids)
        except (CertificateError, OSError) as error:
            raise TransportError(f"cannot listen for webhooks: {error}", retryable=True, status=500) from None
        except TransportError as error:
            if error.status not in UNAVAILABLE:
                raise
            log.warning("the VTN takes no webhook, so the VEN polls: %s", error)
        else:
            self._is_subscribed, self._subscribed_programs = True, set(self._events.program_ids)
            self._wants_poll = True  # for what changed before the subscription stood
        self._pacing.rest(Lane.WEBHOOK, self._context.clock.monotonic(), _REFRESH)

    async def _leave(self) -> None:
        context = self._context
        if self._listener and self._has_polled:
            try:
                for each in await list_own(self._api, self._name):
                    await self._api.delete("subscriptions", each.id or "")
            except TransportError as error:
                log.warning("could not delete the VEN's subscriptions: %s", error)
        context.events.cancel_all(context.now().time)
        context.records.drop("registration")
        self._start_afresh()
        self._events.take_again()
        self.registration, self._is_away = None, True
        self.registration_changes.append(None)
        context.commit()


def _registration(ven_id: str) -> Registration:
    return Registration(ven_id=ven_id, registration_id=None, vtn_id=None, poll_interval=None)
