"""Logins, lists and webhooks, as other stacks' VTNs have them. These are imitations, from their documents."""

import re

import pytest
from scripted_rest_vtn import SECRET, ScriptedRestVtn, event
from scripted_vtn import HOUR, MINUTE, SECOND, follow

from negawatt.schemas import Profile
from negawatt.ven import Push, Trace, Ven, XmppAccount


def in_full(text):
    text = re.sub(r'"PT(\d+)M"', r'"P0Y0M0DT0H\1M0S"', text).replace('Z"', '+00:00"')
    return re.sub(r'"objectType": "\w+", ', "", text)


HABITS = {
    "openleadr-rs 0.2": ("3.1", {"rewrite": in_full, "bad_token_status": 403, "has_subscriptions": False}),
    "openleadr-rs 0.1": ("3.0", {"rewrite": in_full, "needs_a_ven": True, "has_subscriptions": False}),
    "hupe1980 openadr": ("3.1", {"needs_named_targets": True, "has_etags": True}),
    "go-openadr": ("3.1", {}),
    "clj-oa3-vtn": ("3.1", {"is_public": True}),
    "short pages, Basic only, tokens with no stated life": (
        "3.0",
        {"page_size": 20, "needs_basic": True, "token_life": None},
    ),
    "HTTP verbs in subscriptions": ("3.0", {"wants_verbs": True}),
}


@pytest.mark.parametrize(("version", "habits"), HABITS.values(), ids=HABITS)
async def test_it_follows_events_past_the_first_page_and_the_first_token(version, habits):
    async with ScriptedRestVtn(version, **habits) as vtn:
        if vtn.needs_named_targets:
            vtn.vens = [{"id": "v", "venName": "named by the operator"}]
            vtn.resources = [{"id": "r", "resourceName": "pump", "targets": ["north"]}]
        vtn.events = [event(f"old-{n}", -600) for n in range(55)] + [event("open", 5, "PT10M")]
        calls = follow(ven := vtn.ven(push=Push(), poll_interval=20 * MINUTE))
        await vtn.start(ven)
        await vtn.until(70)
        targets = vtn.targets("north" if vtn.needs_named_targets else "VEN_NAME:shop")
        vtn.events.append(event("targeted", 90, "PT10M", [{"SIMPLE": 2}], targets=targets))
        await vtn.until(110)
        assert calls == [(5, 1), (15, None), (90, 2), (100, None)] and ven.health.is_ok
        assert len(vtn.subscriptions) == (vtn.has_subscriptions and not vtn.is_public)
        assert not vtn.has_etags or 304 in {status for *_, status in vtn.log}


@pytest.mark.parametrize("path", ["/openadr3/{}", "/api"])
@pytest.mark.parametrize("is_given", [False, True])
async def test_the_version_and_the_usual_path_are_found_out(vtn, path, is_given):
    vtn.url = vtn.root + path.format({"3.0": "3.0.1", "3.1": "3.1.0"}[vtn.version])
    url = vtn.url if is_given or path == "/api" else vtn.root
    await vtn.start(vtn.ven(url, scope="read_all write_vens"))
    assert ("objectType" in vtn.vens[0], vtn.scope) == (vtn.version == "3.1", "read_all write_vens")


async def test_a_public_server_needs_no_login_and_a_long_history_is_left_out():
    async with ScriptedRestVtn(is_public=True) as vtn:
        vtn.events = [event(f"old-{n}", -600) for n in range(520)] + [event()]
        ven = await vtn.start(vtn.ven(name="shop", profile=Profile.V3_1, client_id=None, client_secret=None))
        await vtn.until(2)
        assert len(ven.events) == 1 and vtn.times("GET events")[-3:] == [0, 1, 2]
        assert not [request for _, request, _ in vtn.log if request.startswith("POST")]


async def test_a_vtn_that_disregards_skip_is_not_read_for_ever(vtn):
    vtn.events, vtn.disregards_skip = [event(f"e{n}") for n in range(50)], True
    assert len((await vtn.start(vtn.ven())).events) == 50


async def test_an_event_that_slips_between_two_pages_is_not_cancelled(vtn):
    vtn.events = [event(f"old-{n}", -600) for n in range(50)] + [event(start=0)]
    calls = follow(ven := vtn.ven())
    await vtn.start(ven)
    vtn.before_each_page = lambda skip: skip and vtn.events.pop(0)
    await vtn.until(1)
    assert (calls, vtn.times("GET events/e1")) == ([(0, 1)], [1])


async def test_a_token_is_renewed_before_it_runs_out_and_when_it_is_refused(vtn):
    vtn.token_life = 600
    ven = await vtn.start(vtn.ven(profile=Profile(vtn.version), token_url=f"{vtn.url}/auth/token"))
    await vtn.until(12)
    vtn.tokens.clear()
    await vtn.until(14)
    assert vtn.times("POST auth/token") == [0, 9, 13] and ven.health.is_ok
    assert [minute for minute, _, status in vtn.log if status == 401 and minute] == [13]


async def test_a_wrong_secret_is_named_and_can_be_renewed_and_no_secret_is_written(vtn, tmp_path, caplog):
    ven = vtn.ven(client_secret="mistyped-secret", push=Push(), trace=Trace(tmp_path / "trace"))
    await vtn.start(ven)
    assert "check the client ID and secret" in ven.health.last_error and ven.registration is None
    ven.renew_credentials(SECRET)
    await vtn.until(1)
    assert ven.health.is_ok and "callbackUrl" in (written := (tmp_path / "trace").read_text() + caplog.text)
    secrets = (
        "mistyped-secret",
        SECRET,
        *vtn.tokens,
        vtn.subscriptions[0]["objectOperations"][0]["bearerToken"],
    )
    assert not [each for each in secrets if each in written]


async def test_retry_after_is_obeyed(vtn):
    await vtn.start(vtn.ven())
    vtn.script["GET events"].append((429, None, {"Retry-After": "300"}))
    await vtn.until(7.5)
    assert 6 <= min(minute for minute, *_ in vtn.log if minute > 1) <= 7


async def test_events_do_not_wait_for_a_vtn_that_fails_on_vens_or_programs(vtn):
    vtn.events = [event(start=0)]
    for request in ("GET vens", "GET programs/p1"):
        vtn.script[request].extend([500] * 3)
    calls = follow(ven := vtn.ven())
    await vtn.start(ven)
    assert calls == [(0, 1)]
    await vtn.until(5)
    assert (ven.registration.ven_id, ven.events[0].event.market_context) == (vtn.vens[0]["id"], "peak")


async def test_a_webhook_brings_a_poll_and_only_with_its_token(vtn, state):
    for _ in ("a start", "a restart, on another port"):
        calls = follow(ven := vtn.ven(push=Push(), poll_interval=HOUR, state=state))
        vtn.events = []
        async with ven:
            await vtn.clock.advance(5 * SECOND)
            vtn.events = [event(start=0)]
            assert await vtn.notify("wrong") == [401]
            await vtn.clock.settle()
            assert ven.events == ()
            assert await vtn.notify() == [200]
            await vtn.clock.settle()
            assert calls[-1][1] == 1
    await vtn.start(ven)
    await ven.cancel_registration()
    vtn.log.clear()
    await vtn.until(70)
    assert (vtn.subscriptions, vtn.log, ven.events, ven.registration) == ([], [], (), None)
    ven.reregister()
    assert (await ven.wait_registered()).ven_id == vtn.vens[0]["id"]


LOGIN = {"client_id": "shop", "client_secret": "secret"}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"client_id": "shop"}, "both its client_id and its client_secret"),
        ({**LOGIN, "profile": Profile.B}, "are for OpenADR 3"),
        ({**LOGIN, "xmpp": XmppAccount("shop@localhost")}, "has no XMPP"),
        ({**LOGIN, "bearer_token": "t"}, "no two of them"),
        ({**LOGIN, "token_url": "http://login.invalid"}, "not encrypted"),
        ({**LOGIN, "push": Push()}, "needs credentials"),
        ({"profile": Profile.V3_1}, "give the VEN's name"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Ven("https://vtn.invalid", **settings)


def test_what_openadr_3_lacks_fails_plainly():
    with pytest.raises(ValueError, match="only an OpenADR 2.0b VTN"):
        Ven("https://vtn.invalid", **LOGIN).request_report("any", ["any"])


async def test_a_3_0_event_for_a_group_that_was_just_granted_is_followed():
    async with ScriptedRestVtn("3.0") as vtn:
        calls = follow(ven := vtn.ven())
        await vtn.start(ven)
        await vtn.until(3)
        vtn.vens[0]["targets"] = vtn.targets("north")
        vtn.events = [event("new", 10, "PT10M", targets=vtn.targets("north"))]
        await vtn.until(21)
        assert calls == [(10, 1), (20, None)]
