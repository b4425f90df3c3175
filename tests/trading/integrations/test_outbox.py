import asyncio
import base64
import email
import email.policy
import hmac
import json

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at
from aiohttp import web
from aiohttp.test_utils import TestServer

from negawatt.schemas import Opt
from negawatt.trading import NewAuction, NewBid, Trading

KEY = bytes(range(32))


class Receiver:
    def __init__(self):
        self.calls, self.status = [], 200

    async def handle(self, request):
        body, headers = await request.read(), request.headers
        signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        assert (
            headers["webhook-signature"]
            == "v1," + base64.b64encode(hmac.digest(KEY, signed, "sha256")).decode()
        )
        self.calls.append((request.path, headers["webhook-id"], json.loads(body)))
        return web.Response(status=self.status, headers={"Location": "/elsewhere"})

    def hook(self, name, **more):
        return {
            "name": name,
            "url": str(self.server.make_url(f"/{name}")),
            "secret_env": "HOOK_SECRET",
        } | more


@pytest.fixture
async def receiver(monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", "whsec_" + base64.b64encode(KEY).decode())
    receiver, app = Receiver(), web.Application()
    app.router.add_post("/{name}", receiver.handle)
    async with TestServer(app, host="127.0.0.1") as receiver.server:
        yield receiver


@pytest.fixture
async def mailbox():
    """An SMTP server that turns the first message away."""
    mails, greetings = [], iter([b"421 busy\r\n"])

    async def serve(reader, writer):
        writer.write(next(greetings, b"220 ready\r\n"))
        while line := await reader.readline():
            if line.upper().startswith(b"DATA"):
                writer.write(b"354 go on\r\n")
                text = await reader.readuntil(b"\r\n.\r\n")
                mails.append(email.message_from_bytes(text[:-3], policy=email.policy.default))
            writer.write(b"221 bye\r\n" if line.upper().startswith(b"QUIT") else b"250 ok\r\n")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1], mails


async def test_operators_and_each_customer_hear_of_their_own_affairs(sqlite, receiver, mailbox):
    port, mails = mailbox
    smtp = {"host": "127.0.0.1", "port": port, "security": "none", "sender": "dr@example.com"}
    smtp |= {"operators": ["desk@example.com"], "topics": ["order.assigned", "shortfall"]}
    hooks = [receiver.hook("desk"), receiver.hook("a", customer_id="a-co")]
    async with Aggregator(sqlite, webhooks=hooks, smtp=smtp, settle_after="PT0S") as firm:
        await firm.add_site("a")
        (await firm.add_site("b")).answer = Opt.OUT
        await firm.register(200)
        await firm.order()
        new = NewAuction(market="hour-ahead", start=at(16), end=at(17), reference_kw=10)
        sale = await firm.trading.spot.open_auction(OPERATOR, new)
        await firm.trading.spot.bid(OPERATOR, sale.id, "a", NewBid(offers=[{"kw": 5, "price": 9000}]))
        await firm.clock.advance_to(at(13, 10))
        await firm.stop_plants()
        await firm.clock.advance_to(at(15, 5))
        issued = {each.id: each for each in await firm.trading.statements.search(OPERATOR)}

    for body in (body for _, _, body in receiver.calls if body["type"] == "statement.issued"):
        assert body["data"]["customer_id"] == issued[body["data"]["id"]].customer_id

    def topics(path):
        return {body["type"] for called, _, body in receiver.calls if called == path}

    assert topics("/desk") == {"order.placed", "shortfall", "shortfall.dark", "award", "statement.issued"}
    assert topics("/a") == {"order.assigned", "award", "statement.issued"}
    assert {body["data"]["customer_id"] for path, _, body in receiver.calls if path == "/a"} == {"a-co"}
    assert sorted((mail["To"], mail["Subject"]) for mail in mails) == [
        ("a-co@example.com", "a: reduce by up to 100 kW, 2017-07-20 14:00-15:00"),
        ("b-co@example.com", "b: reduce by up to 100 kW, 2017-07-20 14:00-15:00"),
        ("desk@example.com", "order-1 falls short: 0 reserve sites called, 100 kW uncovered"),
        ("desk@example.com", "order-1: no readings for 15 minutes from a"),
    ]


async def test_a_site_with_no_ven_gets_a_link_and_is_not_told_to_stop_by_an_extension(
    sqlite, receiver, mailbox
):
    port, mails = mailbox
    smtp = {"host": "127.0.0.1", "port": port, "security": "none", "sender": "dr@example.com"}
    settings = {"console_url": "https://dr.example.com", "webhooks": [receiver.hook("a", customer_id="a-co")]}
    async with Aggregator(sqlite, smtp=smtp, **settings) as firm:
        await firm.add_site("a", has_ven=False, direct_control=True)
        await firm.order(kind="emergency")
        await firm.call("PATCH", "/orders/order-1", json={"end": at(16).isoformat()})
        await firm.clock.advance(MINUTE)
    link = "https://dr.example.com/orders/order-1"
    assert [mail.get_body().get_content().split()[-1] for mail in mails] == [link] * 3
    assert [body["url"] for _, _, body in receiver.calls] == [link] * 3
    told = "a: order-1 changes, as another message tells, from 2017-07-20 14:00 (Asia/Seoul)"
    assert told in [mail["Subject"] for mail in mails]


async def test_a_webhook_is_retried_through_a_restart_and_then_by_hand(database, receiver):
    async with Aggregator(database, webhooks=[receiver.hook("desk", topics=["order"])], sweep="P1D") as firm:
        await firm.add_site("a", live=False)
        await firm.register(100)
        receiver.status = 307
        await firm.order()
        await firm.clock.advance(MINUTE)
        assert len(receiver.calls) == 3  # at once, and after 5 and 30 more seconds
        await firm.restart()
        await firm.clock.advance(30 * HOUR)
        _, failed = await firm.call("GET", "/notifications?status=failed")
        (message,) = failed["items"]
        assert (message["attempts"], message["last_error"]) == (11, "the receiver answered HTTP 307")

        receiver.status = 200
        await firm.call("POST", f"/notifications/{message['id']}/retry")
        await firm.clock.advance(HOUR)
        assert [call[:2] for call in receiver.calls] == [("/desk", message["id"])] * 12
        assert (await firm.trading.outbox.notifications(OPERATOR)).items[0].status == "delivered"


async def test_old_notifications_are_deleted(sqlite, receiver):
    hooks = [receiver.hook("desk", topics=["order.placed"])]
    async with Aggregator(sqlite, webhooks=hooks, keep_notifications="P2D") as firm:
        await firm.add_site("a", live=False, registered=True, direct_control=True)
        for hour in (14, 14 + 36):
            await firm.order(at(hour), kind="emergency")
            await firm.clock.settle()
            await firm.restart(at(36) - at(0))
        (kept,) = await firm.trading.outbox.notifications(OPERATOR)
        assert (kept.status, kept.data["id"]) == ("delivered", "order-2")


def test_a_secret_can_be_in_a_file(tmp_path, monkeypatch):
    smtp = {
        "host": "localhost",
        "sender": "dr@example.com",
        "username": "dr",
        "password_env": "MAIL_PASSWORD",
    }
    monkeypatch.setenv("MAIL_PASSWORD_FILE", str(tmp_path / "password"))
    with pytest.raises(ValueError, match="cannot be read"):
        Trading({"smtp": smtp})
    (tmp_path / "password").write_text("a password\n")
    assert Trading({"smtp": smtp}).settings.smtp.password() == "a password"


async def test_a_name_that_looks_like_an_encoded_word_adds_no_header_to_a_mail(sqlite, mailbox):
    port, mails = mailbox
    smtp = {"host": "127.0.0.1", "port": port, "security": "none", "sender": "dr@example.com"}
    name = "=?utf-8?q?Mill=0D=0AReply-To:_other@example.com?="
    async with Aggregator(sqlite, smtp=smtp | {"topics": ["order.assigned"]}) as firm:
        await firm.add_site("a", has_ven=False, direct_control=True)
        site = await firm.trading.portfolio.site(OPERATOR, "a")
        await firm.trading.portfolio.change_site(OPERATOR, site.model_copy(update={"name": name}))
        await firm.order(kind="emergency")
        await firm.clock.advance(10 * MINUTE)
    (mail,) = mails
    assert (mail["Reply-To"], "Mill=0D=0AReply-To" in mail["Subject"]) == (None, True)
    assert mail.get_body().get_content().startswith(name)
