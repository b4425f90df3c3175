"""Tells the VTN of the VEN's answers and opts, which OpenADR 3 can carry only as `x-OPT` reports."""

from ...schemas import CreateOpt, Opt
from ...schemas.v3._event_mapping import OPT_PAYLOAD
from ...schemas.v3._report_mapping import OptAnswer, build_opt_report
from ...transport import TransportError
from .._log import log
from .._model._opts import OptState
from .._runtime._context import Context
from ._api import VtnApi
from ._event_list import EventList, ListedEvent
from ._reports import is_final


class AnswerSender:
    """Sends an answer only to an event that asks for it. Under any other, an opt acts on the device alone."""

    def __init__(self, context: Context, api: VtnApi, events: EventList, client_name: str) -> None:
        self._context, self._api, self._events, self._client_name = context, api, events, client_name
        self._told: dict[str, OptAnswer] = {}

    @property
    def has_work(self) -> bool:
        return bool(self._context.events.answers) or self._next_opt() is not None

    async def send_next(self) -> None:
        """Send one answer, or else one opt. Raises TransportError if it should be tried again."""
        context = self._context
        if owed := next(iter(context.events.answers.owed()), None):
            answer = owed.answer
            await self._tell(owed.event_id, OptAnswer(answer.opt, None, None, answer.code, answer.reason))
            context.events.answers.mark_delivered(owed)
        elif found := self._next_opt():
            opt, state = found
            if opt.event:  # a schedule has no counterpart
                for resource in opt.target.resource_ids or [None]:
                    answer_for = OptAnswer(Opt(opt.opt), resource, reason=str(opt.reason))
                    await self._tell(opt.event.event_id, answer_for)
            context.opts.mark_delivered(opt.opt_id, state)

    def _next_opt(self) -> tuple[CreateOpt, OptState] | None:
        context = self._context
        found = next(context.opts.unsent(context.now().time), None)
        held = context.events.get(found[0].event.event_id) if found and found[0].event else None
        return None if held and held.awaits_decision else found

    async def _tell(self, event_id: str, answer: OptAnswer) -> None:
        listed = self._events.find(event_id)
        if listed is None or not _asks_for_answers(listed):
            return
        number = (listed.wire.extension or {}).get("modificationNumber")
        answer = answer._replace(modification_number=number if type(number) is int else None)
        if self._told.get(listed.object_id) == answer:
            return
        try:
            await self._api.post(
                "reports", build_opt_report(answer, event=listed.wire, client_name=self._client_name)
            )
        except TransportError as error:
            if not is_final(error):
                raise
            log.warning("the VTN refused our answer to event %r: %s", event_id, error)
        self._told = {key: each for key, each in self._told.items() if key in self._events.listed}
        self._told[listed.object_id] = answer


def _asks_for_answers(listed: ListedEvent) -> bool:
    return any(each.payload_type == OPT_PAYLOAD for each in listed.wire.report_descriptors)
