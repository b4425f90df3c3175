"""Report cases that are the same for a VTN and a VEN."""

from .. import _payloads as xml
from .._message import BOTH, Message
from .._session import Evidence, Session
from .._xml import Element
from ._registry import case


def metadata_request(request_id: str) -> Element:
    return xml.report_request(request_id, "METADATA", ["0"])


async def ask_for_metadata(s: Session, request_id: str | None = None) -> tuple[Message, Message]:
    """The acknowledgement, and the metadata that follows it."""
    answer = await s.ask(xml.create_report(s.ven_id, metadata_request(request_id or xml.new_id("metadata"))))
    return answer, await s.expect("oadrRegisterReport", after=answer.answers) if answer.accepted else answer


@case(BOTH, "report", 301)
async def metadata_at_start(s: Session) -> None:
    """Metadata is sent after a new registration, even with nothing to offer."""
    s.skip_unless(s.transcript.registered_at, "the VEN was registered before the run; start it afresh")
    registration = s.transcript.messages[s.transcript.registered_at - 1]
    metadata = await s.expect("oadrRegisterReport", after=registration)
    s.must(301, metadata.name, metadata, "oadrRegisterReport after the registration")


@case(BOTH, "report", 327, 301, 311)
async def metadata_on_request(s: Session) -> None:
    """A request for METADATA is acknowledged, and the metadata then quotes it."""
    request_id = xml.new_id("metadata")
    answer, metadata = await ask_for_metadata(s, request_id)
    s.require(327, answer.accepted, answer, "oadrCreatedReport with code 200")
    s.require(301, metadata.name, metadata, "oadrRegisterReport")
    quoted = metadata.body.text("reportRequestID")
    seen = Evidence(
        repr(quoted) if quoted else "none", metadata, metadata.body.one("reportRequestID") or metadata.body
    )
    s.must(311, quoted == request_id, seen, f"the reportRequestID {request_id!r}")


@case(BOTH, "report", 303)
async def empty_request_id(s: Session) -> None:
    """A report request's requestID may be empty."""
    wanted = xml.report_request(xml.new_id("report"), xml.new_id("unknown"), ["unknown"])
    usual = await s.ask(xml.create_report(s.ven_id, wanted), provoking=True)
    s.skip_unless(usual.name == "oadrCreatedReport", f"a request with a requestID got {usual.describe()}")
    wanted = xml.report_request(xml.new_id("report"), xml.new_id("unknown"), ["unknown"])
    answer = await s.ask(xml.create_report(s.ven_id, wanted, request_id=""), provoking=True)
    s.must(
        303,
        (answer.name, answer.code) == (usual.name, usual.code),
        answer,
        f"{usual.name} with code {usual.code}, as with a requestID",
    )


@case(BOTH, "report", 48, 304)
async def unknown_report(s: Session) -> None:
    """A request for a report that was never offered gets 452."""
    wanted = xml.report_request(xml.new_id("report"), xml.new_id("unknown"), ["unknown"])
    answer = await s.ask(xml.create_report(s.ven_id, wanted), provoking=True)
    s.require(48, answer.refused, answer, "a 4xx code")
    s.should(304, answer.code == 452, answer, "code 452")


@case(BOTH, "report", 336)
async def cancel_unknown(s: Session) -> None:
    """Cancelling a request that was never made is an error."""
    answer = await s.ask(xml.cancel_report(s.ven_id, xml.new_id("unknown")), provoking=True)
    s.skip_unless(answer.code != 459, f"the {s.peer} takes no cancellation at all: got {answer.describe()}")
    s.must(336, answer.refused, answer, "oadrCanceledReport with a 4xx code")
