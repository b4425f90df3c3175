"""A VEN's credentials, and OpenADR 3's clients."""

import asyncio
from datetime import UTC, datetime, timedelta

import aiohttp
from console_rig import add_user

from negawatt.certs import Authority, Credentials
from negawatt.trading import Trading
from negawatt.ven import Ven
from negawatt.vtn import OperatorApi, Vtn

SOME_DAY = datetime(2200, 1, 1, tzinfo=UTC)


class Server:
    """A real server, in the shape that `Client` and `add_user` take."""

    def __init__(self, db, **options):
        self.node, self.vtn, self.trading = self, Vtn(db, port=0, **options), Trading()
        self.vtn.attach(self.trading)
        self.api = OperatorApi(self.vtn, token="token", port=0)
        self.trading.add_routes(self.api)


async def test_secrets_are_shown_once_and_a_reload_does_not_replace_them(sqlite, visitor):
    server = Server(sqlite, insecure_http=True, rest_port=0)
    async with server.vtn, server.api, aiohttp.ClientSession() as http:
        await server.vtn.enroll("Mill", ven_id="mill")
        await add_user(server, "op")
        op = await visitor(server, "op")

        async def gets_a_token(page):
            id, secret = (page.html.get_element_by_id(name).text for name in ("client-id", "secret"))
            data = {"grant_type": "client_credentials", "client_id": id, "client_secret": secret}
            async with http.post(f"{server.vtn.rest_url}/openadr3/3.1.0/auth/token", data=data) as reply:
                return reply.status == 200

        for action, page, values in (
            ("/vens/mill/secret", "/vens/mill", {}),
            ("/openadr3", "/openadr3", {"name": "EMS"}),
        ):
            form = (await op.get(page)).fields(action) | values
            shown = await op.post(action, form)
            secret = shown.html.get_element_by_id("secret").text
            again = await op.post(action, form)
            assert again.status == 409 and await gets_a_token(shown)
            assert (
                secret
                not in again.text + (await op.get(page)).text + (await op.get("/audit?export=csv")).text
            )
        (client,) = await server.vtn.list_business_clients()
        await op.submit("/openadr3/removals", {"client_id": client.client_id}, "/openadr3")
        assert not await gets_a_token(shown)

        await server.vtn.revoke("mill")
        assert list((await op.submit("/vens/mill/edit", {"fingerprint": "x"})).faults) == ["fingerprint"]
        await op.submit("/vens/mill/edit", {"name": "Old mill", "groups": "north\r\nwest"})
        ven = await server.vtn.get_ven("mill")
        assert (ven.name, ven.groups, ven.revoked) == ("Old mill", ("north", "west"), True)
        await op.submit("/vens/mill/delete", page="/vens/mill/edit")
        assert not (await server.vtn.list_vens()).items


async def test_a_certificate_that_expires_soon_is_on_the_overview(database, tmp_path, visitor):
    authority = Authority.create(tmp_path / "pki")
    server = Server(database, credentials=Credentials.from_directory(tmp_path / "pki", "vtn"))
    async with server.vtn, server.api:
        for name, days in (("soon", 10), ("late", 300)):
            credentials = authority.issue(name, valid_for=timedelta(days=days))
            await server.vtn.enroll(name, ven_id=name, fingerprint=credentials.fingerprint)
            async with Ven(server.vtn.url, name=name, credentials=credentials):
                async with asyncio.timeout(60):
                    while name not in [ven.ven_id for ven in await server.vtn.list_expiring_vens(SOME_DAY)]:
                        await asyncio.sleep(0.05)
        await add_user(server, "op")
        op = await visitor(server, "op")
        (link,) = (await op.get("/")).html.xpath("//ul[@class='alarms']//@href")
        assert [row[0] for row in (await op.get(link)).rows()] == ["soon"]
        expiry = (await server.vtn.get_ven("soon")).certificate_expires_at
        assert abs(expiry - datetime.now(UTC) - timedelta(days=10)) < timedelta(hours=1)
        await server.vtn.update_ven("soon", fingerprint=authority.issue("renewed").fingerprint)
        assert not (await op.get(link)).rows()
