"""The REST API's paths, and the problem documents with which it refuses."""

import math
from dataclasses import dataclass
from http import HTTPStatus
from urllib.parse import unquote, urlsplit

from ...schemas import Profile
from ...schemas.v3._codec import format_json
from ...schemas.v3._values import OBJECT_ID_PATTERN
from ...transport import Refusal
from ...transport._connection import Answer
from ._request import NO_QUERY, Query, parse_query

ROOT = "/openadr3"
VERSION_PATHS = {Profile.V3_0: "3.0.1", Profile.V3_1: "3.1.0"}
JSON = {"Content-Type": "application/json", "X-Content-Type-Options": "nosniff"}

_PROFILES = {path: profile for profile, path in VERSION_PATHS.items()}
_KINDS = {
    f"{kind.lower()}s": kind for kind in ("PROGRAM", "EVENT", "REPORT", "SUBSCRIPTION", "VEN", "RESOURCE")
}
_ON_COLLECTION = {"GET": "search", "POST": "create"}
_ON_OBJECT = {"GET": "read", "PUT": "replace", "DELETE": "delete"}
_SPECIAL = {
    ("auth", "token"): {"POST": "token"},
    ("auth", "server"): {"GET": "token-server"},
    ("notifiers",): {"GET": "notifiers"},
}


class MethodNotAllowed(Refusal):
    def __init__(self, allowed: str) -> None:
        super().__init__(405, f"this path takes {allowed}")
        self.allowed = allowed


@dataclass(frozen=True, slots=True)
class Route:
    """What a method and target ask for. `kind` is empty for the paths that are no collection."""

    profile: Profile
    action: str
    kind: str = ""
    object_id: str = ""
    ven_id: str | None = None
    query: Query = NO_QUERY


def find_route(method: str, target: str, prefix: str) -> Route:
    """Raises Refusal for a path, a method or a query that the API does not have."""
    try:
        url = urlsplit(target if "://" in target[:9] else f"//host{target}")
    except ValueError:
        raise Refusal(400, "the request's target is not a URL") from None
    path = "/" + "/".join(filter(None, url.path.split("/")))
    version, *steps = map(unquote, path.removeprefix(f"{prefix}{ROOT}/").split("/"))
    if version not in _PROFILES:
        bases = " and ".join(f"{prefix}{ROOT}/{each}" for each in _PROFILES)
        raise Refusal(404, f"no such path; the API is under {bases}")
    profile, method = _PROFILES[version], "GET" if method == "HEAD" else method
    is_3_1, ven_id = profile is Profile.V3_1, None
    if (actions := _SPECIAL.get(tuple(steps))) and (is_3_1 or "POST" in actions):
        return Route(profile, _choose_action(actions, method))
    if not is_3_1 and len(steps) > 2 and (steps[0], steps[2]) == ("vens", "resources"):
        ven_id, steps = steps[1], steps[2:]
    kind = _KINDS.get(steps[0]) if 1 <= len(steps) <= 2 else None
    if kind is None or (kind == "RESOURCE" and not is_3_1 and ven_id is None):
        hint = "; this VTN has no MQTT notifier" if steps[:1] == ["notifiers"] else ""
        raise Refusal(404, f"OpenADR {version} has no such path here{hint}")
    if not all(OBJECT_ID_PATTERN.fullmatch(each) for each in (*steps[1:], ven_id or "absent")):
        raise Refusal(400, "an ID is 1 to 128 of A-Z, a-z, 0-9, _ and -")
    action = _choose_action(_ON_OBJECT if steps[1:] else _ON_COLLECTION, method)
    query = parse_query(url.query, kind, profile) if action == "search" else NO_QUERY
    return Route(profile, action, kind, "".join(steps[1:]), ven_id, query)


def describe_problem(refusal: Refusal) -> Answer:
    status, headers = refusal.status, dict(JSON)
    if status == 401:
        headers["WWW-Authenticate"] = 'Bearer realm="OpenADR"'
    if refusal.retry_after is not None:
        headers["Retry-After"] = str(math.ceil(refusal.retry_after.total_seconds()))
    if isinstance(refusal, MethodNotAllowed):
        headers["Allow"] = refusal.allowed
    problem = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": refusal.reason,
    }
    return status, headers, format_json(problem)


def _choose_action(actions: dict[str, str], method: str) -> str:
    if method not in actions:
        raise MethodNotAllowed(", ".join(actions))
    return actions[method]
