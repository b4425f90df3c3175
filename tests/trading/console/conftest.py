import contextlib

import aiohttp
import pytest
from console_rig import Client


@pytest.fixture(autouse=True)
def cheap_passwords(monkeypatch):
    """These tests sign in some fifty times. test_access.py pays the real cost."""
    monkeypatch.setattr("negawatt.trading._accounts._SCRYPT", (16, 1, 1))


@pytest.fixture
async def visitor():
    async with contextlib.AsyncExitStack() as stack:

        async def visit(firm, name=None):
            http = aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True))
            client = Client(firm, await stack.enter_async_context(http))
            if name:
                assert (await client.sign_in(name)).status == 303
            return client

        yield visit
