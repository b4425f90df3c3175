import contextlib

import pytest
from exchanges import Recorder

from negawatt.transport import HttpClient, HttpEndpoint, Wire


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as opened:
        yield opened


@pytest.fixture
def serve(stack):
    """Starts an endpoint, whose handler is its `handler`. By default it is plain HTTP."""

    async def start(credentials=None, *, handler=None, wire=None, **options):
        handler = handler or Recorder()
        options.setdefault("insecure_http", credentials is None and "proxy" not in options)
        endpoint = HttpEndpoint(handler, wire or Wire(), credentials, **options)
        endpoint.handler = handler
        await endpoint.start()
        stack.push_async_callback(endpoint.stop, grace=0)
        return endpoint

    return start


@pytest.fixture
def client(stack):
    def make(credentials=None, *, wire=None, **options):
        options.setdefault("insecure_http", credentials is None)
        made = HttpClient(wire or Wire(), credentials, **options)
        stack.push_async_callback(made.close)
        return made

    return make
