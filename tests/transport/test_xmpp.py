"""XMPP against a real Prosody, run with the configuration in examples/."""

import contextlib
import signal
import ssl
from datetime import timedelta

import pki
import prosody
import pytest
import slixmpp
from exchanges import REPLY, Recorder, until
from lxml import etree

from negawatt.certs import Credentials
from negawatt.schemas import Poll, QueryRegistration, RequestEvent, Service, decode, encode
from negawatt.transport import Limits, Refusal, TransportError, Wire, XmppAccount, XmppLink

REQUEST = RequestEvent(request_id="r <1> & 한", ven_id="ven-1")
PAYLOAD = etree.tostring(etree.fromstring(encode(REQUEST))).decode()


@pytest.fixture
def server():
    return prosody.shared()


@pytest.fixture
async def link():
    async with contextlib.AsyncExitStack() as stack:

        async def start(account, credentials, handler=None, wire=None, **options):
            made = XmppLink(account, handler or Recorder(), wire or Wire(), credentials, **options)
            await stack.enter_async_context(made)
            await made.wait_connected()
            return made

        yield start


@pytest.fixture
async def stranger(server):
    """A plain slixmpp client, which shares no code with XmppLink."""
    credentials = pki.ven("plain")
    context = ssl.create_default_context(cafile=credentials.ca)
    context.load_cert_chain(credentials.cert, credentials.key)
    client = slixmpp.ClientXMPP("plain@localhost/x", "", sasl_mech="EXTERNAL", ssl_context=context)
    client.enable_direct_tls = False
    for plugin in ("xep_0030", "xep_0199"):
        client.register_plugin(plugin)
    client.connect("127.0.0.1", server.port)
    await client.wait_until("session_start", 30)
    yield client
    await client.disconnect()
    client._run_out_filters.cancel()


def iq_with(client, to, xml):
    iq = client.make_iq_set(ito=to)
    iq.xml.append(slixmpp.ET.fromstring(xml))
    return iq


async def test_requests_go_both_ways_and_carry_the_jid(server, link):
    at_vtn, at_ven = Recorder(), Recorder(reply=None)
    vtn = await link(server.vtn_account(), pki.vtn(), at_vtn, serves=Service)
    ven = await link(server.account("ven"), pki.ven(), at_ven)
    assert await ven.discover() == {each: "vtn@localhost/openadr" for each in Service if each != Service.POLL}
    assert await ven.send_to_service(REQUEST) == REPLY
    assert await vtn.send(ven.jid, REPLY) is None
    [(message, peer)] = at_vtn.calls
    assert (message, peer.jid, peer.address) == (REQUEST, "ven@localhost", "ven@localhost/client")
    assert [(message, peer.jid) for message, peer in at_ven.calls] == [(REPLY, "vtn@localhost")]


async def test_the_vtn_can_be_a_service_subdomain(link):
    with prosody.Prosody(component=True) as server:
        seen = []
        vtn = await link(
            server.vtn_account(), None, serves=Service, on_presence=lambda *each: seen.append(each)
        )
        ven = await link(server.account("ven"), pki.ven())
        assert (await ven.discover())[Service.EVENT] == "vtn.localhost"
        assert await ven.send_to_service(REQUEST) == REPLY
        assert await vtn.send(ven.jid, REQUEST) == REPLY
        assert seen == [(ven.jid, True)]
        with pytest.raises(TransportError, match="not-authorized"):
            await link(server.vtn_account(component_secret="wrong"), None, serves=Service)


async def test_presence_tells_who_comes_and_goes_also_to_a_vtn_that_comes_later(server, link):
    early = await link(server.account("early"), pki.ven("early"))
    with pytest.raises(TransportError, match="not connected") as absent:
        await early.send_to_service(REQUEST)
    assert absent.value.retryable
    seen = []
    await link(server.vtn_account(), pki.vtn(), serves=Service, on_presence=lambda *each: seen.append(each))
    await until(lambda: seen)
    ven = await link(server.account("ven"), pki.ven())
    await ven.stop()
    await until(lambda: len(seen) == 3)
    assert seen == [(early.jid, True), (ven.jid, True), (ven.jid, False)]


async def test_both_sides_come_back_after_the_server_is_killed(link):
    with prosody.Prosody() as server:
        logins = []
        vtn = await link(server.vtn_account(), pki.vtn(), serves=Service)
        ven = await link(server.account("ven"), pki.ven(), on_connect=lambda: logins.append(1))
        server.stop()
        with pytest.raises(TransportError) as down:
            await ven.send_to_service(REQUEST)
        assert down.value.retryable
        await until(lambda: not vtn.connected)
        server.start()
        await until(lambda: ven.connected and vtn.connected)
        assert await ven.send_to_service(REQUEST) == REPLY
        assert len(logins) == 2


async def test_a_ping_finds_a_silent_server(link, caplog):
    with prosody.Prosody() as server:
        account = server.account("ven", ping_interval=timedelta(seconds=0.05), timeout=timedelta(seconds=1.5))
        async with XmppLink(account, Recorder(), Wire(), pki.ven()) as ven:
            await until(lambda: ven.connected)
            server._process.send_signal(signal.SIGSTOP)
            await until(lambda: "did not answer a ping" in caplog.text)
            assert not ven.connected


async def test_the_server_blocks_traffic_between_vens(server, link):
    heard = Recorder()
    ven = await link(server.account("ven"), pki.ven(), heard, serves=Service)  # it would hear anyone
    other = await link(server.account("other"), pki.ven("other"))
    with pytest.raises(TransportError, match="forbidden: A VEN may address the VTN only"):
        await other.send(ven.jid, REQUEST)
    assert not heard.calls


async def test_a_ven_hears_only_its_discovered_vtn(server, link):
    """The server lets two resources of one account talk, so here only the VEN's own check stands between."""
    heard = Recorder()
    ven = await link(server.account("ven"), pki.ven(), heard)
    twin = await link(XmppAccount("ven@localhost/twin", host="127.0.0.1", port=server.port), pki.ven())
    with pytest.raises(TransportError, match="hears only from its discovered VTN"):
        await twin.send(ven.jid, REQUEST)
    assert not heard.calls


async def test_the_vtn_answers_discovery_itself(server, link):
    vtn = await link(server.vtn_account(), pki.vtn(), serves=[Service.REPORT])
    ven = await link(server.account("ven", discover_at=vtn.jid), pki.ven())
    assert await ven.discover() == {Service.REPORT: vtn.jid}
    with pytest.raises(TransportError, match="lists no EiRegisterParty"):
        await ven.send_to_service(QueryRegistration(request_id="1"))


async def test_another_client_can_ping_discover_and_send(server, link, stranger):
    handler = Recorder()
    vtn = await link(server.vtn_account(), pki.vtn(), handler, serves=Service)
    assert (await stranger.plugin["xep_0199"].send_ping(vtn.jid))["type"] == "result"
    for target in (vtn.jid, "localhost"):
        info = await stranger.plugin["xep_0030"].get_info(slixmpp.JID(target))
        assert "http://openadr.org/openadr2" in info["disco_info"]["features"]
    stranger.send_raw(f"<message to='{vtn.jid}'>{PAYLOAD}</message>")
    result = await iq_with(stranger, vtn.jid, PAYLOAD).send()
    assert decode(slixmpp.ET.tostring(result.xml[0])) == REPLY
    assert [(message, peer.jid) for message, peer in handler.calls] == [(REQUEST, "plain@localhost")] * 2


@pytest.mark.parametrize(
    ("xml", "condition"),
    [
        (PAYLOAD.replace("venID", "venId"), "bad-request"),
        (encode(Poll(ven_id="1")), "feature-not-implemented"),
        ("<query xmlns='jabber:iq:version'/>", "service-unavailable"),
        ("<a xmlns='http://openadr.org/x'>" + "<a>" * 50 + "</a>" * 51, "not-acceptable"),
    ],
    ids=["invalid", "poll", "not OpenADR", "deep"],
)
async def test_bad_requests_get_their_stanza_error(server, link, stranger, xml, condition):
    handler = Recorder()
    vtn = await link(server.vtn_account(), pki.vtn(), handler, serves=Service)
    with pytest.raises(slixmpp.exceptions.IqError) as error:
        await iq_with(stranger, vtn.jid, xml).send()
    assert error.value.iq["error"]["condition"] == condition
    assert not handler.calls


@pytest.mark.parametrize(
    ("fault", "words", "retryable"),
    [
        (Refusal(503, "busy <now>"), "resource-constraint: busy <now>", True),
        (Refusal(403, "no"), "forbidden: no", False),
        (KeyError("secret"), "internal-server-error: the server failed", True),
    ],
)
async def test_a_handlers_refusal_reaches_the_sender(server, link, fault, words, retryable):
    await link(server.vtn_account(), pki.vtn(), Recorder(fault), serves=Service)
    ven = await link(server.account("ven"), pki.ven())
    with pytest.raises(TransportError, match=words) as error:
        await ven.send_to_service(REQUEST)
    assert error.value.retryable == retryable


async def test_the_rate_limit_holds_per_jid(server, link):
    await link(server.vtn_account(), pki.vtn(), wire=Wire(limits=Limits(rate=0.001)), serves=Service)
    ven, other = [await link(server.account(name), pki.ven(name)) for name in ("ven", "other")]
    await ven.send_to_service(REQUEST)
    with pytest.raises(TransportError, match="slow down"):
        await ven.send_to_service(REQUEST)
    assert await other.send_to_service(REQUEST) == REPLY


async def test_signatures_survive_the_server_and_must_be_the_senders(server, link):
    def signing(credentials):
        return Wire(credentials, sign=True, verify=True)

    handler = Recorder()
    await link(server.vtn_account(), pki.vtn(), handler, signing(pki.vtn()), serves=Service)
    ven = await link(server.account("ven"), pki.ven(), wire=signing(pki.ven()))
    assert await ven.send_to_service(REQUEST) == REPLY
    for name, wire, words in [
        ("other", signing(pki.ven()), "the sender is other@"),
        ("early", Wire(), "not signed"),
    ]:
        with pytest.raises(TransportError, match=words):
            await (await link(server.account(name), pki.ven(name), wire=wire)).send_to_service(REQUEST)
    assert [peer.fingerprint for _, peer in handler.calls] == [pki.ven().fingerprint]


async def test_the_certification_setting_logs_in(server, link):
    own = pki.ven()
    assert (
        await link(server.account("ven"), Credentials(own.cert, own.key, own.ca, certification=True))
    ).connected


async def test_a_server_that_knows_only_passwords(link):
    with prosody.Prosody() as server:
        server.stop()
        settings = server.folder / "prosody.cfg.lua"
        text = settings.read_text().replace('"openadr"', '"internal_plain"')
        settings.write_text(text.replace('storage = "memory"', f'data_path = "{server.folder}"'))
        (server.folder / "localhost/accounts").mkdir(parents=True)
        (server.folder / "localhost/accounts/vtn.dat").write_text('return { password = "right" };')
        for path in (server.folder / "localhost", *server.folder.glob("localhost/**/*")):
            path.chmod(0o755)
        server.start()
        assert (await link(server.vtn_account(password="right"), pki.vtn(), serves=Service)).connected
        for password, words in [("wrong", "refused the user name or password"), (None, "no SASL EXTERNAL")]:
            with pytest.raises(TransportError, match=words):
                await link(server.vtn_account(password=password), pki.vtn(), serves=Service)


async def test_failed_logins_say_why(server, link):
    with pytest.raises(TransportError, match="CA"):
        await link(server.account("stranger"), pki.foreign())
    own = pki.ven()
    with pytest.raises(TransportError, match="comes from a CA that is not trusted here"):
        await link(server.account("ven"), Credentials(own.cert, own.key, pki.foreign().cert))
    with pytest.raises(ValueError, match="must be the certificate's CN"):
        await link(server.vtn_account(), own)


async def test_a_certificate_named_like_the_vtn_does_not_become_it(server, link):
    with pytest.raises(TransportError, match="refused the certificate"):
        await link(server.vtn_account(), pki.ven("VTN"), serves=Service)


@pytest.mark.parametrize(
    "settings",
    [
        {"jid": "no user.example"},
        {"jid": "example.test"},
        {"jid": "vtn.example.test", "component_secret": "s", "host": "xmpp.example.test"},
        {"jid": "a@example.test", "port": 0},
    ],
)
def test_bad_accounts_are_refused(settings):
    with pytest.raises(ValueError, match=r"JID|port"):
        XmppAccount(**settings)
