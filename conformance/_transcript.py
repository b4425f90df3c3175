"""Every message of a run, in order, and the questions that checks ask of the past."""

from collections.abc import Iterator
from datetime import timedelta

from ._message import VEN, VTN, Message, Role
from ._views import Event, Report, Request


class Transcript:
    """While a message is being judged, the transcript ends just before it."""

    def __init__(self, *, skew: timedelta, signed: bool = False) -> None:
        self.skew = skew  # how far the peer's clock may be from ours
        self.signed = signed  # whether the peer is set to high security
        self.messages: list[Message] = []
        self.ven_id = self.vtn_id = self.registration_id = ""
        self.transport = "pull"
        self.profile = "2.0b"  # of the run; a VTN is judged as 2.0b even where it is asked in 2.0a
        self.registered_at = 0  # the number of the latest new registration, which wipes the report state

    def append(self, message: Message) -> None:
        self.messages.append(message)
        request = message.answers
        if request and request.name == "oadrCreatePartyRegistration" and not request.provoking:
            is_new = not request.body.has("registrationID")
            self.registered_at = request.number if is_new and message.registers else self.registered_at

    def sent(self, sender: Role, *names: str, after: int | None = None) -> list[Message]:
        """What a party has sent in earnest since `after`; by default since the latest new registration."""
        return [
            each
            for each in self.messages[self.registered_at if after is None else after :]
            if each.sender is sender and each.name in names and not each.provoking
        ]

    def offered(self, sender: Role) -> dict[str, Report]:
        """The reports in a party's latest metadata, by specifier."""
        latest = self.sent(sender, "oadrRegisterReport")[-1:]
        return {report.specifier: report for message in latest for report in message.reports}

    def requested(self, sender: Role, *, after: int | None = None) -> Iterator[tuple[Message, Request]]:
        for message in self.sent(sender, "oadrCreateReport", "oadrRegisteredReport", after=after):
            for request in message.requests:
                yield message, request

    def request(self, sender: Role, request_id: str) -> Request | None:
        found = [each for _, each in self.requested(sender) if each.id == request_id]
        return found[-1] if found else None

    def cancelled(self, sender: Role) -> set[str]:
        """The requests that a party has withdrawn, alone or in an acknowledgement."""
        messages = self.sent(sender, "oadrCancelReport", "oadrUpdatedReport")
        return {request_id for each in messages for request_id in each.cancelled_requests}

    def running(self, sender: Role) -> list[Request]:
        """A party's endless requests that were accepted, and that nothing has ended since."""
        metadata = self.sent(sender.other, "oadrRegisterReport")
        cancelled = self.cancelled(sender)
        return [
            request
            for message, request in self.requested(sender, after=metadata[-1].number if metadata else None)
            if request.endless and request.id not in cancelled and message.answer and message.answer.accepted
        ]

    def deliveries(self, event_id: str) -> list[tuple[Message, Event]]:
        """Each time that the event went to the VEN, faulty payloads included."""
        return [
            (message, event)
            for message in self.messages
            if message.sender is VTN and (event := message.event(event_id))
        ]

    def previous(self, message: Message, event: Event) -> tuple[Message, Event] | None:
        """The event's last delivery in the same profile. A pushed payload can overtake a requested one."""
        earlier = [each for each in self.deliveries(event.id) if each[0].profile == message.profile]
        if not earlier:
            return None
        last = earlier[-1][0]
        crossed = (last.reply_to is None) != (
            message.reply_to is None
        ) and message.time - last.time <= self.skew
        return None if crossed and earlier[-1][1].version > event.version else earlier[-1]

    def answers(self, event_id: str) -> int:
        return sum(
            response.text("qualifiedEventID/eventID") == event_id
            for message in self.sent(VEN, "oadrCreatedEvent", after=0)
            for response in message.responses
        )
