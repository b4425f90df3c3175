"""Tells the VTN of the VEN's answers and opts, which OpenADR 3 can carry only as `x-OPT` reports.

Each report states the VEN's whole position on an event and not a change to it, so one that is lost, repeated
or overtaken does no harm.
"""

from dataclasses import replace

from ...schemas import Code, Opt
from ...schemas.v3._event_mapping import OPT_PAYLOAD
from ...schemas.v3._report_mapping import OptAnswer, build_opt_report
from ...transport import TransportError
from .._log import log
from .._runtime._context import Context
from .._types import Answer
from ._api import VtnApi
from ._event_list import EventList, ListedEvent
from ._reports import is_final


class AnswerSender:
    """Answers only an event that asks for it. Under any other, an opt acts on the device alone."""

    def __init__(self, context: Context, api: VtnApi, events: EventList, client_name: str) -> None:
        self._context, self._api, self._events, self._client_name = context, api, events, client_name
        self._told: dict[ListedEvent, list[OptAnswer]] = {}

    @property
    def has_work(self) -> bool:
        context = self._context
        return bool(context.events.answers) or next(context.opts.unsent(context.now().time), None) is not None

    def forget_opt_outs(self) -> None:
        """Have them sent again with the next list, since a VTN that has lost one takes the VEN to be in."""
        self._told = {
            key: told for key, told in self._told.items() if all(each.opt is Opt.IN for each in told)
        }

    async def send_next(self) -> None:
        """Send one answer, or else one opt. Raises TransportError if it should be tried again."""
        context = self._context
        if owed := next(iter(context.events.answers.owed()), None):
            await self._tell(owed.event_id, owed.answer, None)
            context.events.answers.mark_delivered(owed)
        elif found := next(context.opts.unsent(context.now().time), None):
            opt, state = found
            held = context.events.get(opt.event.event_id) if opt.event else None  # a schedule cannot be told
            if held and not held.awaits_decision:  # else it goes with the answer
                await self._tell(held.event.event_id, held.answer, str(opt.reason))
            context.opts.mark_delivered(opt.opt_id, state)

    async def _tell(self, event_id: str, answer: Answer, reason: str | None) -> None:
        listed, held = self._events.find(event_id), self._context.events.get(event_id)
        if listed is None or all(each.payload_type != OPT_PAYLOAD for each in listed.wire.report_descriptors):
            return
        number = (listed.wire.extension or {}).get("modificationNumber")
        whole = OptAnswer(
            answer.opt, None, number if type(number) is int else None, answer.code, answer.reason
        )
        resources = dict(held.resource_opts) if held else {}
        resources |= {each: Opt.OUT for each in held.failures.values() if each} if held else {}
        position = [
            whole,
            *(OptAnswer(opt, name, whole.modification_number) for name, opt in resources.items()),
        ]
        if self._told.get(listed) == position and not reason:
            return
        first, *others = (
            build_opt_report(
                each._replace(reason=each.reason or reason), event=listed.wire, client_name=self._client_name
            )
            for each in position
        )
        if answer.code == Code.OK:  # a report has one code, for all of its resources
            first, others = (
                replace(first, resources=tuple(each.resources[0] for each in (first, *others))),
                [],
            )
        try:
            for report in (first, *others):
                await self._api.post("reports", report)
        except TransportError as error:
            if not is_final(error):
                raise
            log.warning("the VTN refused our answer to event %r: %s", event_id, error)
        current = self._events.listed
        self._told = {key: told for key, told in self._told.items() if current.get(key.object_id) is key}
        self._told[listed] = position
