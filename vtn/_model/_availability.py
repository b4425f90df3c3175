"""Who is available when, by the opt schedules that VENs have sent."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from datetime import UTC, datetime

from ...schemas import CreateOpt, Opt, Target, normalize_market_context
from .._records import Availability, OptSchedule
from ._ven_cache import StoredVen

END_OF_TIME = datetime.max.replace(tzinfo=UTC)
_Span = tuple[datetime, datetime]


def resources_in_opt(request: CreateOpt) -> tuple[str, ...]:
    """The resources that an opt names; none means the whole VEN (rule 202).

    The VTN does not know a resource's device class, so a class counts only where no resource is named.
    """
    return resources_in_target(request.target) or resources_in_target(
        request.device_class or Target()
    )  # rule 209


def resources_in_target(target: Target) -> tuple[str, ...]:
    others = [field.name for field in fields(target) if field.name not in ("ven_ids", "resource_ids")]
    labels = [f"{kind}:{value}" for kind in others for value in getattr(target, kind)]
    return tuple(dict.fromkeys([*target.resource_ids, *labels]))


def availability(
    ven: StoredVen,
    schedules: Sequence[OptSchedule],
    period: _Span,
    market_context: str | None,
    default: Opt,
) -> Availability | None:
    """`schedules` are in order of arrival. Where optIn and optOut overlap, optOut wins (rule 201)."""
    if not schedules and default is Opt.IN:  # as most of a fleet is
        return Availability(ven_id=ven.ven_id, whole=True, resources=ven.resources, unavailable_resources=())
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
    replaced_at = END_OF_TIME
    for schedule in reversed([each for each in schedules if each.opt is opt]):  # rule 203
        until = min(replaced_at, schedule.cancelled_at or END_OF_TIME)
        spans += [
            (window.start, min(window.end or END_OF_TIME, until)) for window in schedule.windows
        ]  # rule 210
        replaced_at = schedule.received_at
    return [(start, end) for start, end in spans if start < end]


def _covers(spans: Iterable[_Span], period: _Span) -> bool:
    reached = period[0]
    for start, end in sorted(spans):
        if start <= reached:
            reached = max(reached, end)
    return reached >= period[1]
