"""The numbered rules of the 2.0b profile that show on the wire, each in one line."""

from collections.abc import Mapping
from dataclasses import dataclass

SERVICES = ("general", "transport", "security", "registration", "poll", "event", "opt", "report")


@dataclass(frozen=True, slots=True)
class Rule:
    number: int
    service: str
    summary: str
    level: str = "must"  # of the whole rule, in OpenADR 3; a 2.0 rule has a level for each duty


@dataclass(frozen=True, slots=True)
class RuleSet:
    """The rules of one version. `unchecked` gives reasons, and `provenance` goes beside any count of them."""

    rules: Mapping[int, Rule]
    services: tuple[str, ...]
    unchecked: Mapping[int, str]
    provenance: str


_SUMMARIES = {
    "general": {
        1: "Times end in Z; durations have no decimals",
        21: "Wrong VEN, VTN and event IDs are noticed",
        33: "Senseless or misplaced payloads get an error",
        45: "Nothing points to a schemaLocation",
        46: "Optional parts are understood, and empty means absent",
        48: "Logical faults get a 4xx code, event by event",
        506: "A 2.0b VTN also speaks 2.0a",
        508: "A VEN names itself in all that it sends",
        509: "Payloads state their schemaVersion",
        510: "The minimum set of signals, reports and opts works",
        512: "IDs keep their case; market contexts compare as URIs",
    },
    "transport": {
        37: "An HTTP VEN can pull",
        38: "A VTN can push",
        51: "Only exchanges that suit pull or push occur",
        53: "HTTP messages have the right type and length headers",
        507: "A VTN works over XMPP, where no one polls",
        511: "Each service has its standard path, however it is spelt",
        515: "XMPP parties answer pings, and services can be discovered",
    },
    "security": {
        67: "TLS 1.2 works with the two standard suites",
        68: "Certificates are X.509v3, with keys that are long enough",
        514: "Signatures are valid, fresh, and insisted on",
        516: "An expired certificate ends the conversation",
        517: "Strangers and wrong IDs get the prescribed errors",
    },
    "registration": {
        400: "Unknown registration IDs get 452",
        401: "Each side starts only its own registration exchanges",
        402: "A registration carries the fields that its kind needs",
        403: "An accepted registration returns IDs, profiles and a poll rate",
        404: "A query returns profiles, and no IDs to a stranger",
        405: "A VEN registers first, then asks for its events",
        406: "A registered VEN may start again from nothing",
        407: "Cancelling a registration wipes it",
    },
    "poll": {
        500: "Polls fetch one payload at a time, at the agreed rate",
        501: "Both sides support oadrPoll",
        502: "Changed events are what a poll brings",
    },
    "event": {
        2: "A signal's intervals are numbered from 0",
        4: "Events begin at modification 0",
        5: "Each real change adds one to the modification number",
        7: "A 2.0a event has just the SIMPLE signal",
        8: "A signal's intervals fill the event exactly",
        9: "SIMPLE values are 0, 1, 2 or 3",
        10: "Cancelling is a modification with status cancelled",
        12: "Events are answered when they ask for it, and only then",
        13: "Status goes far, near (in ramp-up only), active",
        14: "SIMPLE's current value is 0 outside the event",
        15: "Active events come first by priority, then pending ones by start",
        19: "One bad event does not spoil the others",
        20: "An event's future may change, its past may not",
        22: "No target means this VEN; one match among several is enough",
        23: "Only a VEN asks for events",
        27: "A reply keeps to the replyLimit",
        29: "The current value is that of the running interval",
        35: "A successful oadrCreatedEvent holds event responses",
        36: "A cancellation is acknowledged, and then left alone",
        40: "Events sent on request come with an eiResponse",
        41: "A list of events has a requestID",
        42: "Each event response quotes the list's requestID",
        43: "A repeated requestID is no reason to ignore events",
        47: "A duration of zero means until cancelled",
        50: "Each list holds all live events, and no acknowledged cancellation",
        52: "A cancellation is repeated until it is acknowledged",
        56: "A new event is taken on",
        57: "A newer version replaces the stored one",
        58: "An older version gets 450",
        60: "The cancellation of an unknown event is still answered",
        62: "Every delivery is answered afresh, unless marked never",
        63: "A target names one VEN at most",
        64: "A 2.0a VEN answers before it asks again",
        66: "An event with a random start is listed until its latest end",
        69: "In 2.0a, SIMPLE may have any signal type",
        70: "One event ID means one event",
        100: "An interval holds one number",
        101: "A baseline's intervals are numbered from 0",
        102: "Intervals have durations, and a baseline's add up",
        103: "Event intervals have no start time of their own",
        104: "Standard signals keep to their types, units and ranges",
        105: "Every event states its notice period",
        106: "SIMPLE may come with other signals",
        107: "An event's signals have distinct IDs",
        109: "A signal that the VEN cannot follow gets 460",
        111: "A signal's target holds device classes only",
        112: "A signal that fits no resource gets 469",
        113: "2.0a signals have a current value",
        115: "Creation time and status are brought up to date",
        116: "In 2.0b, SIMPLE is of type level",
    },
    "opt": {
        200: "Availability windows have only a start and a length",
        204: "An opt has an ID",
        206: "An opt is for one event or is a schedule, within the event's targets",
        207: "Opt replies quote the requestID, which may be empty",
        208: "Opt payloads carry IDs, and wrong ones get 452",
        209: "An opt's device class holds device classes only",
        211: "Event opts are not cancelled; superseded schedules can be",
    },
    "report": {
        300: "Requests stay within the offer, and data within the request",
        301: "Metadata is sent at start-up and on request, even if empty",
        303: "Report replies quote the requestID",
        304: "Unknown report IDs get 452",
        305: "Metadata describes data points and holds no data",
        306: "New metadata replaces the old",
        307: "A report's subject holds device classes only",
        308: "Specifiers and rIDs are distinct; metadata is asked for as rID 0",
        309: "Metadata comes before other business",
        311: "Metadata quotes a request ID only where one was given",
        312: "Metadata says how much data is kept",
        313: "A data report has a start, intervals and the offered name",
        314: "Report intervals run forward from the report's start",
        315: "Report durations are all there or all absent, and add up",
        316: "Report intervals without a start are numbered from 0",
        317: "Granularity is within the offer, and is honoured",
        318: "No requested data point is left out",
        321: "A request has no event-only properties and no unit",
        322: "Report request IDs are not reused",
        324: "Reports come once or periodically, as asked",
        325: "Reporting covers the requested span",
        327: "METADATA is the specifier that asks for metadata",
        328: "A cancellation inside an acknowledgement counts",
        329: "The pending list holds every running request",
        331: "Standard reports use the standard names, types and units",
        333: "Telemetry states its sampling rate",
        334: "A status report keeps one shape throughout",
        335: "An ignored embedded cancellation is repeated on its own",
        336: "Cancelling an unknown request is an error",
        337: "One-shot energy readings state their span",
        338: "A request's reading type is x-notApplicable",
        339: "eiReportID makes no difference",
        340: "Asking for more than is kept gets 454",
        341: "Data begins about where the request does",
        342: "Energy has a span; power and status have an instant",
        344: "Requests inside oadrRegisteredReport are carried out",
        345: "reportToFollow brings exactly one more report",
        346: "Periodic reports are of a steady size",
    },
}

RULES = dict(
    sorted(
        (number, Rule(number, service, summary))
        for service, summaries in _SUMMARIES.items()
        for number, summary in summaries.items()
    )
)

UNCHECKED = {
    112: "Which signal fits which resource is set up out of band, so no event is sure to call for 469.",
}
RULE_SET = RuleSet(RULES, SERVICES, UNCHECKED, "Which rules show on the wire is model-labelled.")
LAST_RULE_OF_2A = 70  # the later ones came with 2.0b
