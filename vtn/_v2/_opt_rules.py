"""Checks an oadrCreateOpt, and works out the answer that stands after it."""

from dataclasses import replace
from datetime import datetime, timedelta

from ...schemas import Code, CreateOpt
from .._errors import Rejected
from .._model._answers import Answer, drop_forgotten_opts, is_cancelled_for
from .._model._availability import END_OF_TIME, resources_in_opt, resources_in_target
from .._model._event_cache import StoredEvent
from .._model._ven_cache import StoredVen
from ._event_rules import target_for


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
        if not timedelta(0) <= window.duration <= END_OF_TIME - window.start:
            raise Rejected(Code.INVALID_DATA, f"the window at {window.start} has an impossible duration")


def apply_opt(
    before: Answer, stored: StoredEvent, ven: StoredVen, request: CreateOpt, now: datetime
) -> Answer:
    """What stands after an oadrCreateOpt for an event (rule 206)."""
    if not stored.event.response_required:
        raise Rejected(Code.NOT_ALLOWED, "this event asks for no response, so it takes no opt")
    target, named = target_for(stored, ven), set(resources_in_target(request.target))
    if target.resource_ids:
        strangers = named.difference(resources_in_target(target))
    else:  # the whole VEN, whose resources the VTN may or may not know
        strangers = set(request.target.resource_ids).difference(ven.resources) if ven.resources else set()
    if strangers:
        raise Rejected(Code.TARGET_MISMATCH, f"{min(strangers)!r} is not part of the event")
    if not is_cancelled_for(stored, ven):
        before = drop_forgotten_opts(before, ven)
    after = replace(before, reason=request.reason, answered_at=now)
    parts = resources_in_opt(request)
    if not parts or named.intersection(resources_in_target(replace(target, resource_ids=()))):
        return replace(after, override=request.opt, resource_opts={})
    opts = {**before.resource_opts, **dict.fromkeys(parts, request.opt)}
    targeted = target.resource_ids or ven.resources
    if targeted and all(opts.get(resource) is request.opt for resource in targeted):
        return replace(after, override=request.opt, resource_opts=opts)
    return replace(after, resource_opts=opts)
