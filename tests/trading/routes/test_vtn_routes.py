"""What trading adds to the VTN's own routes."""

import pytest
from aggregator import HOUR, OPERATOR, at
from console_rig import add_user

from negawatt.schemas import EventStatus, Signal

EVENT = {
    "targets": {"ven_ids": ["a"]},
    "start": at(20).isoformat(),
    "signals": [{"name": "SIMPLE", "type": "level", "intervals": [{"duration": "PT1H", "value": 1}]}],
}


async def test_the_api_cannot_change_or_forestall_the_event_of_a_trade(firm):
    await firm.add_site("a", live=False)
    await firm.vtn.create_event(
        event_id="order-1-part-1", start=at(14), signals=[Signal.simple(1, HOUR)], ven_ids=["a"]
    )
    for method, path, body in [
        ("PATCH", "/events/order-1-part-1", {"start": at(16).isoformat()}),
        ("POST", "/events/order-1-part-1/cancel", None),
        ("POST", "/events", EVENT | {"event_id": "order-2-part-1"}),
        ("POST", "/events", EVENT | {"event_id": "wholesale-2017-07-21-target-a"}),
    ]:
        status, problem = await firm.call(method, path, json=body)
        assert (status, "an order or an award" in problem["detail"]) == (409, True), path
    (event,) = await firm.vtn.list_events()
    assert (event.modification_number, event.status) == (0, EventStatus.FAR)
    with pytest.raises(ValueError, match="no route PUT /events"):
        firm.node.api.watch("PUT", "/events")


async def test_changes_to_vens_and_events_are_logged_under_the_callers_name(firm, monkeypatch):
    monkeypatch.setattr("negawatt.trading._accounts._SCRYPT", (16, 1, 1))
    await add_user(firm, "op")
    token = (await firm.trading.accounts.add_token(OPERATOR, "op", "tests")).secret
    for method, path, body, expected in [
        *[("POST", "/vens", {"name": "A", "ven_id": "a"}, 201)] * 2,
        ("PATCH", "/vens/a", {"groups": ["shops"]}, 200),
        ("PATCH", "/vens/nobody", {"trace": True}, 404),
        *[("POST", "/events", EVENT | {"event_id": "peak"}, 201)] * 2,
        ("PATCH", "/events/peak", {"priority": 2}, 200),
        ("POST", "/events/peak/cancel", None, 200),
        ("DELETE", "/vens/a", None, 204),
    ]:
        status, _ = await firm.call(method, path, json=body, token=token, headers={"Idempotency-Key": "k"})
        assert status == expected, path
    log = (await firm.trading.accounts.audit_log(OPERATOR, actor="op")).items[::-1]
    assert [(entry.action, entry.subject, entry.detail) for entry in log] == [
        ("ven.enrolled", "a", {"name": "A", "ven_id": "a"}),
        ("ven.changed", "a", {"groups": ["shops"]}),
        ("event.created", "peak", EVENT | {"event_id": "peak"}),
        ("event.modified", "peak", {"priority": 2}),
        ("event.cancelled", "peak", {}),
        ("ven.deleted", "a", {}),
    ]
