"""Logical errors, and the reply in which each travels."""

from collections.abc import Sequence

from ... import schemas
from ...schemas import Code, Message, Outcome, Profile, SupportedProfile, TransportName
from .._errors import Rejected
from .._model._settings import Settings


def success(request: Message) -> Outcome:
    return Outcome(description="OK", request_id=_request_id(request))


def failure(request: Message, error: Rejected) -> Outcome:
    return Outcome(code=error.code, description=str(error)[:500], request_id=_request_id(request))


def invalid_part_refusals(message: Message) -> list[Rejected]:
    """Return an error for each report, request or answer that the codec has taken out of the message."""
    return [Rejected(Code.INVALID_DATA, part.reason) for part in message.invalid_parts]


def partly_rejected(refusals: Sequence[Rejected], taken: int, parts: str) -> Rejected:
    """The error for a message of which some parts were refused, and `taken` others were stored."""
    reasons = "; ".join(dict.fromkeys(map(str, refusals[:5])))
    stored = f"{taken} of {taken + len(refusals)} {parts} were taken; " if taken else ""
    return Rejected(refusals[0].code, stored + reasons)


def supported_profiles(settings: Settings) -> tuple[SupportedProfile, ...]:
    xmpp = (TransportName.XMPP,) if settings.xmpp else ()
    return (  # rules 403, 404
        SupportedProfile(profile=Profile.A, transports=(TransportName.HTTP,)),
        SupportedProfile(profile=Profile.B, transports=(TransportName.HTTP, *xmpp)),
    )


def rejection(request: Message, error: Rejected, settings: Settings) -> Message:
    """The error in the payload type that properly answers the request (rules 48, 517)."""
    outcome = failure(request, error)
    match request:
        case schemas.QueryRegistration() | schemas.CreatePartyRegistration():
            profiles = supported_profiles(settings)
            return schemas.CreatedPartyRegistration(
                outcome=outcome, vtn_id=settings.vtn_id, profiles=profiles
            )
        case schemas.CancelPartyRegistration():
            return schemas.CanceledPartyRegistration(outcome=outcome)
        case schemas.RequestEvent():
            return schemas.DistributeEvent(outcome=outcome, request_id="rejected", vtn_id=settings.vtn_id)
        case schemas.CreateOpt():
            return schemas.CreatedOpt(outcome=outcome, opt_id=request.opt_id)
        case schemas.CancelOpt():
            return schemas.CanceledOpt(outcome=outcome, opt_id=request.opt_id)
        case schemas.RegisterReport():
            return schemas.RegisteredReport(outcome=outcome)
        case schemas.CreateReport():
            return schemas.CreatedReport(outcome=outcome)
        case schemas.UpdateReport():
            return schemas.UpdatedReport(outcome=outcome)
        case schemas.CancelReport():
            return schemas.CanceledReport(outcome=outcome)
    return schemas.Response(outcome=outcome)


def _request_id(request: Message) -> str:
    outcome = getattr(request, "outcome", None)
    return getattr(request, "request_id", outcome.request_id if outcome else "")  # rules 207, 303
