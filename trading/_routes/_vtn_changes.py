"""Trading's say in the VTN's own routes: it protects the events of trades, and logs who changed what."""

from functools import partial
from typing import Any

from ...vtn import Call, OperatorApi
from .._dispatch._event_ids import refuse_if_traded
from .._store._context import Context
from ._common import caller_of

_ACTIONS = {
    ("POST", "/vens"): "ven.enrolled",
    ("PATCH", "/vens/{ven_id}"): "ven.changed",
    ("DELETE", "/vens/{ven_id}"): "ven.deleted",
    ("POST", "/vens/{ven_id}/revoke"): "ven.revoked",
    ("POST", "/vens/{ven_id}/reregister"): "ven.asked-to-reregister",
    ("POST", "/vens/{ven_id}/cancel-registration"): "ven.registration-cancelled",
    ("POST", "/vens/{ven_id}/report-requests"): "ven.report-requested",
    ("POST", "/vens/{ven_id}/report-requests/{report_request_id}/cancel"): "ven.report-cancelled",
    ("POST", "/vens/{ven_id}/secret"): "ven.secret-issued",
    ("POST", "/business-clients"): "client.added",
    ("DELETE", "/business-clients/{client_id}"): "client.removed",
    ("POST", "/events"): "event.created",
    ("PATCH", "/events/{event_id}"): "event.modified",
    ("POST", "/events/{event_id}/cancel"): "event.cancelled",
}


def watch_vtn_routes(api: OperatorApi, context: Context) -> None:
    async def protect(_: Call, given: dict[str, Any]) -> None:
        refuse_if_traded(given.get("event_id") or given["body"].get("event_id") or "")

    async def log(action: str, call: Call, given: dict[str, Any], result: Any) -> None:
        name, detail = f"{action.partition('.')[0]}_id", dict(given)
        subject = detail.pop(name, None) or result[name]
        detail |= detail.pop("body", None) or {}
        # Only these two routes take a key, and answer its repeat without a change.
        key = call.idempotency_key if action in ("ven.enrolled", "event.created") else None
        await context.audit(caller_of(call), key, action, subject, detail)

    for (method, path), action in _ACTIONS.items():
        api.watch(
            method, path, before=protect if path.startswith("/events") else None, after=partial(log, action)
        )
