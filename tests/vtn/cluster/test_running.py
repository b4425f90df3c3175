"""Metrics, readiness, overload, shutdown and retention."""

import asyncio
import contextlib
import sqlite3
import threading

import pki
import pytest
from prometheus_client import Gauge
from vtn_process import TOKEN, fetch, metric, stored_readings
from vtn_rig import HOUR, MINUTE, T0, data, event, eventually, offer

from negawatt import schemas as s
from negawatt.transport import TransportError
from negawatt.vtn import Limits, OperatorApi

DAY = 24 * HOUR


async def serve_api(rig, vtn, **settings):
    return await rig.enter_async_context(OperatorApi(vtn, token=TOKEN, port=0, **settings))


@contextlib.contextmanager
def locked(path):
    """As a database that has fallen behind: every write waits."""
    with contextlib.closing(sqlite3.connect(path, timeout=30, isolation_level=None)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


async def reporters(rig, vtn, count):
    devices = [await rig.joined(vtn, f"ven{n}") for n in range(count)]
    return [(device, data((await device.offer())[0], [1, 2])) for device in devices]


async def test_the_metrics_count_what_happened_and_name_no_ven(rig):
    vtn = await rig.vtn(credentials=pki.vtn())
    api = await serve_api(rig, vtn)
    Gauge("mine", "An extension's.", registry=api.metrics).set(7)
    device = await rig.joined(vtn, "secret-name", pki.ven())
    await vtn.enroll("idle", fingerprint=pki.ven("other").fingerprint)
    await device.deliver(data((await device.offer())[0], [1, 2, 3]))
    await event(vtn)
    await device.poll()
    await device.ask(s.Poll, ven_id="wrong")
    with pytest.raises(TransportError):
        await rig.device(vtn, credentials=pki.foreign()).poll()
    await fetch(f"{api.url}/api/v1/vens/absent")

    for name, labels, value in [
        ("message_seconds_count", {"type": "oadrPoll"}, 3),
        ("message_seconds_bucket", {"type": "oadrUpdateReport", "le": "30.0"}, 1),
        ("rejections_total", {"code": "452"}, 1),
        ("readings_total", {}, 3),
        ("failed_handshakes_total", {}, 1),
        ("http_responses_total", {"status": "200"}, 7),
        ("api_responses_total", {"status": "404"}, 1),
        ("connections", {}, 1),
        ("vens", {"state": "registered"}, 1),
        ("vens", {"state": "enrolled"}, 1),
        ("events", {}, 1),
        ("lease_held", {"name": "vtn.outreach"}, 1),
        ("database_failures_total", {"kind": "write"}, 0),
    ]:
        assert await metric(api.url, f"negawatt_{name}", **labels) == [value], name
    assert (await metric(api.url, "negawatt_certificate_expiry_timestamp_seconds"))[0] == pytest.approx(
        pki.vtn().expires.timestamp(), abs=600
    )
    assert await metric(api.url, "mine") == [7]
    assert "secret-name" not in (await fetch(f"{api.url}/metrics"))[1]


async def test_a_node_is_ready_only_between_start_and_stop(rig):
    api = await serve_api(rig, vtn := rig.build())
    statuses = []
    for step in (asyncio.sleep(0), vtn.start(), vtn.stop()):
        await step
        statuses.append([(await fetch(api.url + path))[0] for path in ("/healthz", "/readyz", "/metrics")])
    assert statuses == [[200, 503, 200], [200, 200, 200], [200, 503, 200]]


async def test_overload_gets_503_at_once_and_what_was_admitted_is_stored(rig):
    vtn = await rig.vtn(limits=Limits(rate=0, in_flight=3))
    api = await serve_api(rig, vtn, in_flight=2)
    sending = await reporters(rig, vtn, 8)
    with locked(rig.db):
        reports = [asyncio.create_task(device.deliver(report)) for device, report in sending]
        calls = [
            asyncio.create_task(fetch(f"{api.url}/api/v1/vens", "POST", {"name": "n"})) for _ in range(5)
        ]
        await eventually(lambda: sum(task.done() for task in reports + calls) == 5 + 3)
        assert await metric(api.url, "negawatt_requests_in_flight") == [3]
    replies = await asyncio.gather(*reports, return_exceptions=True)
    refusals = [reply for reply in replies if isinstance(reply, TransportError)]
    assert [(each.status, bool(each.retry_after)) for each in refusals] == [(503, True)] * 5
    admitted = {reply.ven_id for reply in replies if reply not in refusals}
    assert {ven_id for ven_id, _, _ in await stored_readings(vtn)} == admitted
    assert sorted(status for status, _ in await asyncio.gather(*calls)) == [201, 201, 503, 503, 503]


async def test_slow_queries_do_not_keep_a_revocation_from_a_node(rig):
    busy, other = await rig.vtn(), await rig.vtn()
    device, done = await rig.joined(busy), threading.Event()
    queries = [asyncio.create_task(busy.database.read(lambda _: done.wait(60))) for _ in range(10)]
    try:
        await other.revoke("ven")
        await asyncio.sleep(1)
        assert (await asyncio.wait_for(device.poll(), 20)).outcome.code == 463
    finally:
        done.set()
        await asyncio.gather(*queries)


async def test_stopping_answers_the_requests_in_hand_and_takes_no_more(rig):
    vtn = await rig.vtn()
    api, url = await serve_api(rig, vtn), vtn.url
    sending = await reporters(rig, vtn, 4)

    async def all_are_in_hand():
        return await metric(api.url, "negawatt_requests_in_flight") == [4]

    with locked(rig.db):
        reports = [asyncio.create_task(device.deliver(report)) for device, report in sending]
        await eventually(all_are_in_hand)
        stopping = asyncio.create_task(vtn.stop())
        assert (await fetch(f"{api.url}/readyz"))[0] == 503
        with pytest.raises(TransportError):
            await rig.device(vtn).client.send(url, s.Poll(ven_id="ven0"))
    assert all(reply.outcome.ok for reply in await asyncio.gather(*reports))
    await stopping
    assert len(await stored_readings(await rig.vtn())) == 8


async def test_old_readings_are_deleted_but_a_late_one_is_shown_first(any_rig, monkeypatch):
    monkeypatch.setattr("negawatt.vtn._cluster._retention._READINGS_AT_ONCE", 7)
    monkeypatch.setattr("negawatt.vtn._cluster._retention._POINTS_AT_ONCE", 2)
    rig, points = any_rig, ("a", "b", "c")
    vtn = await rig.vtn(keep_readings=DAY)
    device = await rig.joined(vtn)
    (request,) = await device.offer(offer(r_ids=points))
    await rig.clock.advance(30 * MINUTE)
    cutoff = T0 + 65 * MINUTE - DAY  # of the next sweep
    for r_id in points:
        await device.deliver(data(request, range(-20, 3), start=cutoff - 20 * MINUTE, r_id=r_id))
    await rig.clock.advance(33 * MINUTE)
    await device.deliver(data(request, [-99], start=cutoff - DAY))
    assert len((await vtn.readings()).items) == 3 * 23 + 1

    await rig.clock.advance(3 * MINUTE)
    assert sorted(each.value for each in await vtn.readings()) == [-99, 0, 0, 0, 1, 1, 1, 2, 2, 2]
    await rig.clock.advance(HOUR)
    assert not await stored_readings(vtn)


async def test_only_its_owner_can_read_a_new_database_file(rig, tmp_path):
    await rig.vtn()
    assert {file.stat().st_mode & 0o777 for file in tmp_path.glob("vtn.db*")} == {0o600}
