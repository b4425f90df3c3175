"""Serves an `Application` inside an aiohttp application, in place of the stand-alone server."""

import asyncio
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from ._clock import Clock
from ._connection import Application, http_date
from ._errors import Refusal
from ._http_parser import build_head
from ._limits import Limits
from ._peer import identify

if TYPE_CHECKING:
    from aiohttp import web


def mount_application(
    app: "web.Application", root: str, application: Application[Any], limits: Limits, clock: Clock
) -> None:
    """Hand every request below the path `root` to `application`."""
    from aiohttp import web

    async def serve(request: web.Request) -> web.Response:
        transport = request.transport
        tls = transport and transport.get_extra_info("ssl_object")
        caller = identify(request.remote or "", tls.getpeercert(True) if tls else None)
        if tls:
            application.accept(caller, tls)
        # aiohttp has already undone any Content-Encoding.
        fields = [
            (name, value) for name, value in request.headers.items() if name.lower() != "content-encoding"
        ]
        query = request.rel_url.raw_query_string
        target = f"{root}/{quote(request.match_info['rest'])}{'?' if query else ''}{query}"
        try:
            head = build_head(request.method, target, fields, http_1_0=request.version < (1, 1))
            admission = application.admit(head, caller)
            status, headers, body = await application.answer(admission, await _read_body(request, limits))
        except Refusal as refusal:
            status, headers, body = application.refuse(refusal, caller)
        response = web.Response(status=status, headers={**headers, "Date": http_date(clock)}, body=body)
        if not request.content.at_eof():
            response.force_close()
        return response

    app.router.add_route("*", root + "/{rest:.*}", serve)


async def _read_body(request: "web.Request", limits: Limits) -> bytes:
    from aiohttp import web

    body = bytearray()
    try:
        async with asyncio.timeout(limits.stall.total_seconds()):
            async for chunk in request.content.iter_any():
                body += chunk
                if len(body) > limits.body_bytes:
                    raise Refusal(
                        413, f"once decompressed, the body is over the limit of {limits.body_bytes} bytes"
                    )
    except TimeoutError:
        raise Refusal(408, "the request did not arrive in time") from None
    except (web.RequestPayloadError, ConnectionError):
        raise Refusal(406, "the body is cut short, or does not match its Content-Encoding") from None
    return bytes(body)
