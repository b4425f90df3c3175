"""Judges an OpenADR 3 document that comes with no request to say what it is."""

from dataclasses import dataclass

from .._json_message import Json
from ._shapes import Verdict, check_shape
from ._values import EVENT_VALUES, REPORT_VALUES, objects_in, value_faults

# The first of these members that a document has tells its kind.
_SIGNS = (
    ("operation", "notification"),
    ("programName", "program"),
    ("venName", "ven"),
    ("objectOperations", "subscription"),
    ("eventID", "report"),
    ("resourceName", "resource"),
    ("programID", "event"),
    ("intervals", "event"),
    ("WEBHOOK", "notifiers"),
    ("tokenURL", "auth server"),
    ("access_token", "token"),
)


@dataclass(frozen=True, slots=True)
class DocumentVerdict:
    kind: str
    profile: str
    errors: list[Verdict]
    warnings: list[Verdict]


def judge_document(document: Json, profile: str | None = None) -> DocumentVerdict:
    """Judge an object, or a list of them. With no profile, it is the one that the document fits better."""
    verdicts = [_judge_as(document, each) for each in ([profile] if profile else ["3.1", "3.0"])]
    return min(verdicts, key=lambda each: (len(each.errors), len(each.warnings)))


def _judge_as(document: Json, profile: str) -> DocumentVerdict:
    is_list = isinstance(document, list)
    kind, found = "", []
    for at, item in enumerate(document if is_list else [document]):
        path = f"[{at}]" * is_list
        members = item if isinstance(item, dict) else {}
        kind = next((kind for name, kind in _SIGNS if name in members), "")
        if not kind:
            found.append(Verdict("schema", path, "this is no OpenADR 3 object: no member tells its kind"))
            continue
        # 3.0 has one schema for requests and replies, in which all metadata is optional.
        is_request = kind not in ("notification", "notifiers", "auth server", "token") and not (
            profile == "3.1" and ("createdDateTime" in members or "modificationDateTime" in members)
        )
        verdicts = check_shape(item, f"{kind} request" if is_request else kind, profile)
        holders = [(f"/resources[{n}]", each) for n, each in enumerate(objects_in(item, "resources"))]
        for within, holder in holders if kind == "report" else [("", item)]:
            faults = value_faults(holder, REPORT_VALUES if kind == "report" else EVENT_VALUES, profile)
            verdicts += [Verdict("schema", within + where, fault, True) for where, fault in faults]
        found += [
            Verdict(each.topic, path + each.path, each.fault, each.tolerated)
            for each in verdicts
            if each.fault
        ]
    errors, warnings = (
        [each for each in found if not each.tolerated],
        [each for each in found if each.tolerated],
    )
    return DocumentVerdict(f"{kind} list".strip() if is_list else kind, profile, errors, warnings)
