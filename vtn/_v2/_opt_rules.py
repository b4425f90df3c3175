"""Opts for one event, opt schedules, and who is available when."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from datetime import UTC, datetime, timedelta

from ...schemas import Code, CreateOpt, Opt, Target, normalize_market_context
from .._model._event_cache import StoredEvent
from .._model._ven_cache import StoredVen
from .._records import Availability, OptSchedule
from ._event_rules import Answer, as_the_ven_remembers, is_cancelled_for, target_for
from ._rejection import Rejected

_NEVER = datetime.max.replace(tzinfo=UTC)
_Span = tuple[datetime, datetime]


def parts_of(request: CreateOpt) -> tuple[str, ...]:
    """The resources that an opt names; none means the whole VEN (rule 202).

    The VTN does not know a resource's device class, so a class counts only where no resource is named.
    """
    return _parts(request.target) or _parts(request.device_class or Target())  # rule 209


def _parts(target: Target) -> tuple[str, ...]:
    others = [field.name for field in fields(target) if field.name not in ("ven_ids", "resource_ids")]
    labels = [f"{kind}:{value}" for kind in others for value in getattr(target, kind)]
    return tuple(dict.fromkeys([*target.resource_ids, *labels]))


def check_opt(request: CreateOpt, ven: StoredVen) -> None:
    if not request.opt_id:
        raise Rejected(Code.INVALID_ID, "the optID is empty")  # rules 204, 208
    if set(request.target.ven_ids) - {ven.ven_id}:
        raise Rejected(Code.INVALID_ID, "the opt's eiTarget names another VEN")
    if request.event is not None:
        if request.windows is not None or request.market_context:  # rule 206
            raise Rejected(
                Code.COMPLIANCE_ERROR, "an opt for one event takes no vavailability or marketContext"
            )
    elif request.windows is None:
        raise Rejected(
            Code.COMPLIANCE_ERROR, "an opt needs a qualifiedEventID or a vavailability"
        )  # rule 206
    for window in request.windows or ():
        if not timedelta(0) <= window.duration <= _NEVER - window.start:
            raise Rejected(Code.INVALID_DATA, f"the window at {window.start} has an impossible duration")


def opted(before: Answer, stored: StoredEvent, ven: StoredVen, request: CreateOpt, now: datetime) -> Answer:
    """What stands after an oadrCreateOpt for an event (rule 206)."""
    if not stored.event.response_required:
        raise Rejected(Code.NOT_ALLOWED, "this event asks for no response, so it takes no opt")
    target, named = target_for(stored, ven), set(_parts(request.target))
    if target.resource_ids:
        strangers = named.difference(_parts(target))
    else:  # the whole VEN, whose resources the VTN may or may not know
        strangers = set(request.target.resource_ids).difference(ven.resources) if ven.resources else set()
    if strangers:
        raise Rejected(Code.TARGET_MISMATCH, f"{min(strangers)!r} is not part of the event")
    if not is_cancelled_for(stored, ven):
        before = as_the_ven_remembers(before, ven)
    after = replace(before, reason=request.reason, answered_at=now)
    parts = parts_of(request)
    if not parts or named.intersection(_parts(replace(target, resource_ids=()))):
        return replace(after, override=request.opt, resource_opts={})
    opts = {**before.resource_opts, **dict.fromkeys(parts, request.opt)}
    targeted = target.resource_ids or ven.resources
    if targeted and all(opts.get(resource) is request.opt for resource in targeted):
        return replace(after, override=request.opt, resource_opts=opts)
    return replace(after, resource_opts=opts)


def availability(
    ven: StoredVen,
    schedules: Sequence[OptSchedule],
    period: _Span,
    market_context: str | None,
    default: Opt,
) -> Availability | None:
    """`schedules` are in order of arrival. Where optIn and optOut overlap, optOut wins (rule 201)."""
    program = market_context and normalize_market_context(market_context)
    schedules = [  # rule 205
        each
        for each in schedules
        if not each.market_context or normalize_market_context(each.market_context) == program
    ]

    def is_free(resource: str | None) -> bool:
        own = [each for each in schedules if not each.resources or resource in each.resources]
        if any(start < period[1] and period[0] < end for start, end in _in_force(own, Opt.OUT)):
            return False
        return default is Opt.IN or _covers(_in_force(own, Opt.IN), period)

    known = dict.fromkeys([*ven.resources, *(resource for each in schedules for resource in each.resources)])
    free = tuple(resource for resource in known if is_free(resource))
    taken = tuple(resource for resource in known if resource not in free)
    rest_is_free = not ven.resources and is_free(None)  # what the VTN has no name for
    if not free and not rest_is_free:
        return None
    whole = not taken and (rest_is_free or bool(ven.resources))
    return Availability(ven_id=ven.ven_id, whole=whole, resources=free, unavailable_resources=taken)


def _in_force(schedules: Sequence[OptSchedule], opt: Opt) -> list[_Span]:
    spans = []
    replaced_at = _NEVER
    for schedule in reversed([each for each in schedules if each.opt is opt]):  # rule 203
        until = min(replaced_at, schedule.cancelled_at or _NEVER)
        spans += [(window.start, min(window.end or _NEVER, until)) for window in schedule.windows]  # rule 210
        replaced_at = schedule.received_at
    return [(start, end) for start, end in spans if start < end]


def _covers(spans: Iterable[_Span], period: _Span) -> bool:
    reached = period[0]
    for start, end in sorted(spans):
        if start <= reached:
            reached = max(reached, end)
    return reached >= period[1]
