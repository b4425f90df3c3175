"""The two documents with which a provider answers an activation: an acknowledgement, and a response."""

import copy
import uuid
from collections.abc import Mapping
from datetime import datetime

from lxml import etree

from ._cim_xml import ESMP, add, read_text, written

_ACKNOWLEDGEMENT = f"{ESMP}451-1:acknowledgementdocument:8:1"
_ACCEPTED, _REJECTED = "A01", "A02"
_RESPONSE, _ACTIVATED, _UNAVAILABLE = "A41", "A07", "A11"
_UNIT_UNAVAILABLE, _UNSPECIFIED = "B59", "999"
_LONGEST_REASON = 512
_SWAPPED = (("sender", "receiver"), ("receiver", "sender"))
_HEADER = (
    "mRID",
    "revisionNumber",
    "type",
    "createdDateTime",
    *(f"{side}_MarketParticipant.{part}" for side, _ in _SWAPPED for part in ("mRID", "marketRole.type")),
)


def check_header(received: etree._Element) -> None:
    """Raise `Invalid` if a document lacks what is needed to address an answer to it."""
    for name in _HEADER:
        read_text(received, name)


def write_acknowledgement(received: etree._Element, now: datetime, fault: str | None = None) -> str:
    """Return the Acknowledgement_MarketDocument that accepts a document, or rejects it for a fault."""
    root = etree.Element(
        f"{{{_ACKNOWLEDGEMENT}}}Acknowledgement_MarketDocument", nsmap={None: _ACKNOWLEDGEMENT}
    )
    add(root, "mRID", _new_id(received))
    add(root, "createdDateTime", f"{now:%Y-%m-%dT%H:%M:%SZ}")
    for side, theirs in _SWAPPED:
        party = f"{theirs}_MarketParticipant"
        scheme = _child(received, f"{party}.mRID").get("codingScheme", "A01")
        add(root, f"{side}_MarketParticipant.mRID", read_text(received, f"{party}.mRID"), codingScheme=scheme)
        add(
            root, f"{side}_MarketParticipant.marketRole.type", read_text(received, f"{party}.marketRole.type")
        )
    for name in ("mRID", "revisionNumber", "type", "process.processType", "createdDateTime"):
        if text := received.findtext(f"{{*}}{name}", "").strip():
            add(root, f"received_MarketDocument.{name}", text)
    _add_reason(root, _REJECTED if fault else _ACCEPTED, fault)
    return written(root).decode()


def write_response(
    received: etree._Element, now: datetime, unavailable: Mapping[str, str], refusal: str | None = None
) -> str:
    """Return the activation's response, which repeats it with each series activated or unavailable.

    `unavailable` has the reason for each resource that cannot deliver, and a `refusal` holds for them all.
    """
    root = copy.deepcopy(received)
    etree.strip_tags(root, etree.Comment, etree.ProcessingInstruction)
    own = {"mRID": _new_id(received), "revisionNumber": "1", "type": _RESPONSE}
    for name, text in (own | {"createdDateTime": f"{now:%Y-%m-%dT%H:%M:%SZ}"}).items():
        _child(root, name).text = text
    for side, theirs in _SWAPPED:
        for part in ("mRID", "marketRole.type"):
            new = _child(root, f"{side}_MarketParticipant.{part}")
            old = _child(received, f"{theirs}_MarketParticipant.{part}")
            new.text = read_text(received, f"{theirs}_MarketParticipant.{part}")
            new.attrib.update(dict(old.attrib))
    if root.find("{*}order_MarketDocument.mRID") is None:  # else nothing would say which order it answers
        for name in ("mRID", "revisionNumber"):
            order = add(root, f"order_MarketDocument.{name}", read_text(received, name))
            _child(root, "TimeSeries").addprevious(order)
    for series in root.iterfind("{*}TimeSeries"):
        for reason in series.findall("{*}Reason"):
            series.remove(reason)
        why = refusal or unavailable.get(read_text(series, "registeredResource.mRID"))
        _child(series, "marketObjectStatus.status").text = _UNAVAILABLE if why else _ACTIVATED
        if why:
            _add_reason(series, _UNSPECIFIED if refusal else _UNIT_UNAVAILABLE, why)
    return written(root).decode()


def _new_id(received: etree._Element) -> str:
    """Before version 6.2 an ID has at most 35 characters, which leaves no room for a UUID's hyphens."""
    is_short = str(etree.QName(received).namespace).endswith((":6:0", ":6:1"))
    return uuid.uuid4().hex if is_short else str(uuid.uuid4())


def _child(parent: etree._Element, name: str) -> etree._Element:
    return parent.findall(f"{{*}}{name}")[0]


def _add_reason(parent: etree._Element, code: str, text: str | None) -> None:
    reason = add(parent, "Reason")
    add(reason, "code", code)
    if text:
        add(reason, "text", text[:_LONGEST_REASON])
