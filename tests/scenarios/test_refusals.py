"""Senders that the real Vtn must refuse, with every table of its database left as it was."""

import copy
import ssl
from dataclasses import replace
from urllib.parse import quote

import pki
import pytest
import sqlalchemy as sa
from exchanges import exchange, plain_context, request
from fleet_rig import Fleet, at, follow
from lxml import etree
from ports import free_port
from vtn_rig import HOUR, MINUTE, T0, Rig, data, event, offer

from negawatt import schemas as s
from negawatt.certs import Signer
from negawatt.vtn import TrustedProxy


async def contents(vtn):
    """All but the bookkeeping of who leads, who was heard and which signatures were seen."""

    sightings = ("last_seen", "certificate_expires_at")  # noted of any caller, and stored late

    def dump(connection):
        tables = sa.MetaData()
        tables.reflect(connection)
        assert {"leases", "nonces", "readings"} < tables.tables.keys()
        return {
            name: connection.execute(sa.select(*(c for c in table.c if c.name not in sightings))).all()
            for name, table in tables.tables.items()
            if name not in ("leases", "nonces")
        }

    return await vtn.database.read(dump)


class Scene:
    """`shop` has an event and a report request. `writes` are messages of its own, each of which stores."""

    async def set(self, rig, **settings):
        self.port = free_port()
        self.vtn = await rig.vtn(credentials=pki.vtn(), port=self.port, **settings)
        signed = {"sign": settings.get("verify", False)}
        for name in ("mill", "shop"):
            await self.vtn.enroll(name, ven_id=name, fingerprint=pki.ven(name).fingerprint)
            device = await rig.device(self.vtn, name, pki.ven(name), **signed).join()
        (wanted,) = await device.offer()
        self.event = await event(self.vtn, ven_ids=["shop"])
        version = {"event_id": self.event.event_id, "modification_number": 0}
        ours = {"ven_id": "shop", "request_id": "r"}
        opt = {"opt": s.Opt.OUT, "reason": "economic", "created_at": T0, "target": s.Target(), **ours}
        self.writes = [
            s.CreatedEvent(ven_id="shop", responses=(s.EventResponse(opt=s.Opt.IN, **version),)),
            s.CreateOpt(opt_id="1", event=s.EventVersion(**version), **opt),
            s.UpdateReport(reports=(data(wanted, [1.0]),), **ours),
            s.CancelPartyRegistration(registration_id=device.registration_id, **ours),
            s.CreatePartyRegistration(ven_name="shop", http_pull=True, **ours),
            s.CreateOpt(opt_id="2", windows=(s.Period(start=T0, duration=HOUR),), **opt),
            s.RegisterReport(reports=(offer("other"),), **ours),
        ]
        self.before = await contents(self.vtn)
        return self

    async def post(self, message, context, xml=None, **headers):
        path = f"/OpenADR2/Simple/2.0b/{message.service}"
        return await exchange(self.port, request(xml or s.encode(message), path=path, **headers), context)

    async def codes(self, messages, credentials):
        replies = [await self.post(each, credentials.client_context()) for each in messages]
        return [s.decode(each.body).outcome.code for each in replies]

    async def is_unchanged(self):
        return await contents(self.vtn) == self.before


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path) as rig:
        yield rig


async def test_from_their_rightful_sender_these_messages_are_stored(rig):
    scene = await Scene().set(rig)
    for message in scene.writes:
        assert await scene.codes([message], pki.ven("shop")) == [200]
        assert not await scene.is_unchanged()
        scene.before = await contents(scene.vtn)


@pytest.mark.parametrize("own", [lambda: None, pki.foreign, pki.expired], ids=["none", "foreign", "expired"])
async def test_no_certificate_a_foreign_ca_or_an_expired_one_even_if_enrolled(rig, own):
    scene = await Scene().set(rig, open_enrollment=True)
    if own():
        await scene.vtn.update_ven("shop", fingerprint=own().fingerprint)
        scene.before = await contents(scene.vtn)
    for message in scene.writes:
        with pytest.raises(ssl.SSLError, match="ALERT"):
            await scene.post(message, plain_context(pki.vtn().ca, own()))
    assert await scene.is_unchanged()


@pytest.mark.parametrize("how", ["revoked", "replaced", "removed"])
async def test_a_revoked_certificate_even_under_open_enrolment(rig, how):
    scene = await Scene().set(rig, open_enrollment=True)
    if how == "replaced":
        await scene.vtn.update_ven("shop", fingerprint=pki.ven("shop-renewed").fingerprint)
    else:
        await (scene.vtn.revoke if how == "revoked" else scene.vtn.remove_ven)("shop")
    scene.before = await contents(scene.vtn)
    newcomer = s.CreatePartyRegistration(ven_name="newcomer", http_pull=True)
    assert set(await scene.codes([*scene.writes, newcomer], pki.ven("shop"))) == {463}
    assert await scene.is_unchanged()


async def test_a_trusted_certificate_that_is_not_enrolled(rig):
    scene = await Scene().set(rig)
    assert set(await scene.codes(scene.writes, pki.ven("other"))) == {463}
    assert await scene.is_unchanged()


async def test_another_vens_id_event_report_request_or_registration(rig):
    scene = await Scene().set(rig, open_enrollment=True)
    reads = [s.Poll(ven_id="shop"), s.RequestEvent(ven_id="shop")]
    as_itself = [replace(each, ven_id="mill") for each in scene.writes[:4]]
    assert set(await scene.codes([*scene.writes, *reads, *as_itself], pki.ven("mill"))) == {452}
    assert await scene.codes([scene.writes[4]], pki.ven("other")) == [452]
    for message in (*reads, s.RequestEvent(ven_id="mill")):
        reply = await scene.post(message, pki.ven("mill").client_context())
        assert scene.event.event_id.encode() not in reply.body
    assert await scene.is_unchanged()


def changed(xml):
    return xml.replace(b"optIn", b"optOut")


def moved(xml):
    """The signed object hides in the signature, and a changed copy stands in its place."""
    root = etree.fromstring(xml)
    signature, true = root
    root.append(etree.fromstring(changed(etree.tostring(copy.deepcopy(true)))))
    signature.append(true)
    return etree.tostring(root)


async def test_a_changed_moved_unsigned_or_borrowed_signed_object(rig):
    scene = await Scene().set(rig, verify=True)
    answer, context = scene.writes[0], pki.ven("shop").client_context()
    good = Signer(pki.ven("shop")).sign(s.encode(answer))
    for xml in (changed(good), moved(good), s.encode(answer), Signer(pki.ven("mill")).sign(s.encode(answer))):
        assert (await scene.post(answer, context, xml)).status == 403
    assert await scene.is_unchanged()
    assert (await scene.post(answer, context, good)).status == 200
    assert not await scene.is_unchanged()


async def test_a_replay_even_after_a_restart(rig):
    scene = await Scene().set(rig, verify=True)
    answer, context = scene.writes[0], pki.ven("shop").client_context()
    opt_in, opt_out = map(Signer(pki.ven("shop")).sign, (s.encode(answer), changed(s.encode(answer))))
    assert [(await scene.post(answer, context, xml)).status for xml in (opt_in, opt_out)] == [200, 200]
    scene.before = await contents(scene.vtn)
    assert (await scene.post(answer, context, opt_in)).status == 403
    await scene.vtn.stop()
    scene.vtn = await rig.vtn(credentials=pki.vtn(), verify=True, port=scene.port)
    reply = await scene.post(answer, context, opt_in)
    assert (reply.status, b"nonce" in reply.body) == (403, True)
    assert await scene.is_unchanged()


async def test_a_proxy_header_from_an_untrusted_address(rig):
    scene = await Scene().set(rig)
    header = {"x_client_cert": quote(pki.ven("shop").cert.read_text())}

    async def statuses(context=None):
        return {(await scene.post(each, context, **header)).status for each in scene.writes}

    async def serve_behind(address):
        vtn = await rig.vtn(insecure_http=False, proxy=TrustedProxy([address]))
        scene.port = int(vtn.url.rpartition(":")[2])

    assert await statuses(pki.ven("mill").client_context()) == {403}
    await serve_behind("127.0.0.2")
    assert await statuses() == {403}
    assert await scene.is_unchanged()
    await serve_behind("127.0.0.1")
    assert await statuses() == {200}
    assert not await scene.is_unchanged()


async def test_bad_xml_gets_its_status_and_the_server_goes_on(rig):
    scene = await Scene().set(rig)
    answer, context = scene.writes[0], pki.ven("shop").client_context()
    body = etree.tostring(etree.fromstring(s.encode(answer)))
    for xml, headers, status in [
        (body[:-20], {}, 406),
        (b'<!DOCTYPE a [<!ENTITY e "shop">]>' + body.replace(b">shop<", b">&e;<"), {}, 406),
        (body, {"content_type": "application/json"}, 406),
        (body, {"content_length": 10**9}, 413),
    ]:
        assert (await scene.post(answer, context, xml, **headers)).status == status
    assert await scene.is_unchanged()
    assert (await scene.post(answer, context, body)).status == 200


async def test_a_running_ven_is_cut_off_by_revocation_on_every_transport(fleet):
    ven = await fleet.site()
    calls = follow(ven)
    ven.report("power", unit=s.Unit.KW, every=MINUTE)(lambda: 7)
    await fleet.start(ven)
    await fleet.until(1.5)
    await fleet.vtn.revoke("shop")
    await event(fleet.vtn, at(3))
    before = await contents(fleet.vtn)
    await fleet.until(6)
    assert (calls, ven.registration, await contents(fleet.vtn)) == ([], None, before)

    credential = {"jid": "shop@localhost"} if fleet.way == "xmpp" else {}
    await fleet.vtn.update_ven("shop", **credential or {"fingerprint": pki.ven("shop").fingerprint})
    await fleet.until(9.9)
    await ven.flush()
    assert [level for _, level in calls] == [1]
    assert await fleet.readings("power") == [(minute, 7) for minute in range(10)]


async def test_another_vens_id_over_xmpp(tmp_path):
    async with Fleet("xmpp", tmp_path) as fleet:
        await fleet.start_vtn(open_enrollment=True)
        await fleet.start(await fleet.site("shop"))
        registration = (await fleet.vtn.get_ven("shop")).registration_id
        await event(fleet.vtn, T0, ven_ids=["shop"])
        await fleet.deliver()
        before = await contents(fleet.vtn)
        await fleet.start(mill := fleet.build("mill", ven_id="shop", registration_id=registration))
        await fleet.until(1)
        assert (mill.registration, mill.events, await contents(fleet.vtn)) == (None, (), before)
