"""Serves the VTN's report requests from the log of readings. No I/O and no clock.

Each periodic request has a cursor in the log, which moves only when the VTN acknowledges. When requests end
without the VTN having asked for that (new metadata, a new registration), the cursor is kept as the point's
backlog and passes to the next periodic request. So no reading falls between two requests.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace

from ...schemas import (
    CancelReport,
    Code,
    Message,
    Outcome,
    RegisterReport,
    Report,
    ReportRequest,
    UpdatedReport,
    UpdateReport,
    encode,
)
from .._log import log, sanitize
from .._model._points import METADATA, Catalog, Point
from .._model._records import FOREVER, Measurement, ReadingLog, Records, from_micros, new_id
from .._types import Decline
from ._exchange import Exchange, describe_outcome, outcome_of
from ._subscription import (
    Delivery,
    Subscription,
    history_delivery,
    one_shot_delivery,
    periodic_delivery,
    report_of,
    subscribe,
)

_MOST_REQUESTS = 10_000


class Reporter:
    """The runtime's `Reporting` for 2.0b."""

    def __init__(
        self, records: Records, catalog: Catalog, readings: ReadingLog, values_per_message: int
    ) -> None:
        self._values_per_message = values_per_message
        self._records = records
        self._catalog = catalog
        self._log = readings
        self._requests = {key: Subscription(**record) for key, record in records.all("subscription")}
        self._digest = (-1, "")
        self._refused_digest = ""
        self._limits: dict[str, int] = {}  # requests whose last report was refused
        self._fresh: dict[str, Measurement] = {}
        self._sampled: dict[str, int] = {}
        self._has_let_one_expire = False
        self.wanted: set[str] = set()
        """Points to read now, for a one-shot report."""

    # What the VTN asks

    @property
    def pending(self) -> tuple[str, ...]:
        return tuple(self._requests)  # rule 329

    def create(self, requests: Iterable[ReportRequest], request_id: str, now: int) -> Outcome:
        """Take each request that is sound. The outcome tells of the first that is not."""
        outcome = Outcome(request_id=request_id)
        for request in requests:
            if request.report_request_id in self._requests:  # a retry (rule 322)
                continue
            try:
                if len(self._requests) >= _MOST_REQUESTS:
                    raise Decline(Code.DEPLOYMENT_ERROR, f"the VEN serves {_MOST_REQUESTS} requests at most")
                self._save(subscribe(request, self._catalog, now))
            except Decline as refusal:
                reason = sanitize(f"report request {request.report_request_id!r}: {refusal.reason}")
                log.warning("refused %s", reason)
                if outcome.ok:
                    outcome = Outcome(code=refusal.code, description=reason, request_id=request_id)
        return outcome

    def cancel(self, message: CancelReport) -> Outcome:
        outcome = Outcome(request_id=message.request_id)
        for key in message.report_request_ids:
            request = self._requests.get(key)
            if request is None:  # rule 336
                reason = sanitize(f"no report request {key!r} is pending")
                outcome = replace(outcome, code=Code.INVALID_ID, description=reason)
            elif message.report_to_follow:  # rule 345
                self._save(replace(request, closing=True))
            else:
                self._drop(key)
        return outcome

    # Metadata

    def start_over(self) -> None:
        """End every request, and offer our reports anew."""
        self._suspend(list(self._requests.values()))
        self.offer_again()

    def note_clock_change(self) -> None:
        """Have the VTN ask anew if a request has run out, since a clock that was ahead may have ended it."""
        if self._has_let_one_expire:
            self._has_let_one_expire = False
            self.offer_again()

    def offer_again(self) -> None:
        self._records.drop("metadata")
        self._refused_digest = ""

    @property
    def owes_metadata(self) -> bool:
        if self._digest[0] != len(self._catalog.points):
            xml = encode(RegisterReport(reports=self._catalog.metadata()))
            self._digest = (len(self._catalog.points), hashlib.sha256(xml).hexdigest())
        acknowledged = self._records.get("metadata") or {}
        return self._digest[1] not in (acknowledged.get("digest"), self._refused_digest)

    def metadata(self, ven_id: str, now: int, on_answer: Callable[[Message | None], None]) -> Exchange | None:
        due = (r for r in self._requests.values() if r.specifier == METADATA and (r.due <= now or r.closing))
        request = None if self.owes_metadata else next(due, None)
        if request is None and not self.owes_metadata:
            return None
        digest = self._digest[1]
        self._suspend([each for each in self._requests.values() if each.specifier != METADATA])  # rule 306
        if request is None:
            self._records.drop("metadata")

        def on_reply(reply: Message | None) -> bool:
            outcome = outcome_of(reply)
            if outcome.ok:
                self._records.put("metadata", "", {"digest": digest})
            else:
                log.error("the VTN refused the reports that we offer: %s", describe_outcome(outcome))
                self._refused_digest = digest
            if request and (current := self._requests.get(request.request_id)):
                if request.closing or not request.every or now >= request.end:
                    self._drop(request.request_id)
                else:
                    self._save(current.rescheduled(now), lazy=True)
            on_answer(reply)
            return True

        message = RegisterReport(
            request_id=new_id(),
            ven_id=ven_id,
            reports=self._catalog.metadata(from_micros(now)),  # rule 301: even if there are none
            report_request_id=request.request_id if request else None,  # rule 311
        )
        return Exchange(message, on_reply)

    def _suspend(self, requests: list[Subscription]) -> None:
        for request in requests:
            for key, cursor in (request.cursors or {}).items():
                self._records.put("backlog", key, {"after": min(cursor, self._backlog(key))})
            self._drop(request.request_id)

    def _backlog(self, key: str) -> int:
        record = self._records.get("backlog", key)
        return int(record["after"]) if record else FOREVER

    # Readings

    def expect_readings(self, point: Point, oldest: int) -> None:
        following = [each for each in self._requests.values() if point.key in (each.cursors or ())]
        if not following and self._backlog(point.key) == FOREVER:
            self._records.put("backlog", point.key, {"after": self._log.last_seq()})
        for request in following:
            if oldest + point.every * point.is_interval <= request.due - request.every:
                self._save(replace(request, behind=True), lazy=True)

    def note_sampled(self, point: Point, moment: int) -> None:
        self._sampled[point.r_id] = moment

    def take_fresh_reading(self, point: Point, reading: Measurement) -> None:
        if point.r_id in self.wanted:
            self.wanted.remove(point.r_id)
            self._fresh[point.r_id] = reading

    def acknowledged_seq(self, point: Point) -> int:
        cursors = [(each.cursors or {}).get(point.key, FOREVER) for each in self._requests.values()]
        return min([self._backlog(point.key), *cursors])

    def hurry(self) -> None:
        for request in list(self._requests.values()):
            if request.cursors is not None:
                self._save(replace(request, behind=True), lazy=True)

    @property
    def is_behind(self) -> bool:
        return any(each.behind or each.closing or not each.every for each in self._requests.values()) or any(
            self._log.arrived_after(point.key, self._backlog(point.key), 1)
            for point in self._catalog.points.values()
        )

    # Reports

    def next_due(self, now: int) -> int | None:
        """Return when time alone will next make something due."""
        moments = (r.start if r.cursors is None and r.start > now else r.due for r in self._requests.values())
        return min((moment for moment in moments if moment > now), default=None)

    def update(self, ven_id: str, now: int) -> Exchange | None:
        parts: list[tuple[Subscription, Delivery]] = []
        reports: list[Report] = []
        room = self._values_per_message
        for key in list(self._requests):
            alone = key in self._limits
            if room <= 0 or (alone and parts):
                continue
            if delivery := self._next_delivery(key, min(room, self._limits.get(key, room)), now):
                request = self._requests[key] = self._requests.pop(key)  # to the back, so that all get a turn
                parts.append((request, delivery))
                reports.append(report_of(delivery, request, self._catalog.offers[request.specifier], now))
                room = 0 if alone else room - len(delivery.samples)
        if not parts:
            return None
        message = UpdateReport(request_id=new_id(), ven_id=ven_id, reports=tuple(reports))
        return Exchange(message, lambda reply: self._on_reply(parts, reply))

    def _next_delivery(self, key: str, room: int, now: int) -> Delivery | None:
        request = self._requests[key]
        offer = self._catalog.offers.get(request.specifier)
        if offer is None or not offer.points.keys() >= set(request.r_ids):
            return None
        points = [offer.points[each] for each in request.r_ids]
        limit = max(room // len(points), 1)
        if request.is_history:
            return history_delivery(request, points, self._log, limit)
        if not request.every:
            return self._one_shot(points, now)
        if request.cursors is None:
            if now < request.start and not request.closing:
                return None
            request = self._start_following(request, points)
        if request.due - request.every > now:  # the clock was set back
            request = self._save(request.rescheduled(now))
        while (
            request.behind
            or request.closing
            or (request.due <= now and self._is_sampled(points, request.due))
        ):
            delivery = periodic_delivery(request, points, self._log, limit, now)
            self._has_let_one_expire |= now - request.end > 2 * request.every
            if delivery.samples:
                return delivery
            if delivery.after is None:
                self._drop(key)
                break
            request = self._save(delivery.after, lazy=True)
        return None

    def _is_sampled(self, points: list[Point], due: int) -> bool:
        """Whether the reading that falls due with the report has been taken."""
        return all(not p.sampled or self._sampled.get(p.r_id, -1) >= due - due % p.every for p in points)

    def _one_shot(self, points: list[Point], now: int) -> Delivery | None:
        unread = {p.r_id for p in points if p.sampled and not p.is_interval and p.r_id not in self._fresh}
        self.wanted |= unread
        if unread:
            return None
        fresh = {p.r_id: self._fresh.pop(p.r_id) for p in points if p.r_id in self._fresh}
        return one_shot_delivery(points, self._log, fresh, now)

    def _start_following(self, request: Subscription, points: list[Point]) -> Subscription:
        cursors, behind = {}, False
        for point in points:
            cursor = self._backlog(point.key)
            if cursor == FOREVER:  # rule 341
                cursor = self._log.seq_before(point.key, request.start - point.every + 1)
            else:
                behind |= bool(self._log.arrived_after(point.key, cursor, 1))
                self._records.drop("backlog", point.key)
            cursors[point.key] = cursor
        return self._save(replace(request, cursors=cursors, behind=behind))

    def _on_reply(self, parts: list[tuple[Subscription, Delivery]], reply: Message | None) -> bool:
        outcome = outcome_of(reply)
        keys = ", ".join(repr(request.request_id) for request, _ in parts)
        cancel = reply.cancel if isinstance(reply, UpdatedReport) else None
        if outcome.ok:
            for request, delivery in parts:
                self._mark_delivered(request, delivery)
        elif outcome.code == Code.INVALID_ID:
            log.warning("the VTN does not know report request %s (%s)", keys, describe_outcome(outcome))
            if cancel is None:
                self.offer_again()
        elif len(parts) > 1 or len(parts[0][1].samples) > len(parts[0][0].r_ids):
            log.warning(
                "the VTN refused report %s (%s); trying less at once", keys, describe_outcome(outcome)
            )
            for request, delivery in parts:
                self._limits[request.request_id] = max(len(delivery.samples) // 2, 1)
        else:  # one reading that the VTN will not have must not block all that follow
            when = from_micros(parts[0][1].samples[0].start).isoformat()
            log.error(
                "the VTN refused report %s for %s (%s); it stays in history",
                keys,
                when,
                describe_outcome(outcome),
            )
            self._mark_delivered(*parts[0])
        if cancel:  # rule 328
            self.cancel(cancel)
        return outcome.ok

    def _mark_delivered(self, sent: Subscription, delivery: Delivery) -> None:
        key = sent.request_id
        current = self._requests.get(key)
        if current is None:
            return
        if key in self._limits:
            self._limits[key] *= 2
            if self._limits[key] >= self._values_per_message:
                del self._limits[key]
        if delivery.after is None:
            self._drop(key)
        elif current is sent:
            self._save(delivery.after, lazy=True)
        else:  # cancelled, or given more readings, while the report was on its way
            self._save(replace(delivery.after, closing=current.closing, behind=True), lazy=True)

    def _save(self, request: Subscription, *, lazy: bool = False) -> Subscription:
        """Keep a request. Its progress is saved lazily: after a power cut, some readings are sent twice."""
        self._requests[request.request_id] = request
        self._records.put("subscription", request.request_id, asdict(request), lazy=lazy)
        return request

    def _drop(self, key: str) -> None:
        self._requests.pop(key, None)
        self._limits.pop(key, None)
        self._records.drop("subscription", key)
