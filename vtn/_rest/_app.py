"""An aiohttp application of typed routes, with bearer tokens, problem documents and an OpenAPI document."""

import asyncio
import hmac
import json
import logging
import socket
import ssl
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Self, TypeVar

from aiohttp import web
from pydantic import ValidationError

from .._errors import Conflict, DatabaseUnavailable, NotFound
from . import _openapi
from ._problems import Problem, invalid_input, respond
from ._routing import After, Before, Call, Handler, Route

PREFIX = "/api/v1"
_log = logging.getLogger("negawatt.vtn.api")
_H = TypeVar("_H", bound=Handler)
_E = TypeVar("_E", bound=Exception)
_Serve = Callable[[web.Request], Awaitable[web.StreamResponse]]
Authenticator = Callable[[str], Awaitable[object | None]]


class RestApp:
    """The machinery of a JSON API under `/api/v1`, with no routes of its own but `openapi.json`."""

    def __init__(
        self,
        *,
        token: str,
        host: str,
        port: int,
        tls: ssl.SSLContext | None,
        sock: socket.socket | None,
        in_flight: int,
    ) -> None:
        self.app = web.Application(middlewares=[self._limit_and_log])
        self._statuses: Counter[int] = Counter()
        self._free_slots = in_flight
        self._token = token.strip().encode(errors="surrogateescape")
        self._host, self._port, self._tls, self._sock = host, port, tls, sock
        self._runner: web.AppRunner | None = None
        self._routes: list[Route] = []
        self._describing = asyncio.Lock()
        self._described = -1, ""  # the number of routes, and their OpenAPI document
        self._authenticators: list[tuple[Authenticator, Callable[[Any], bool], Callable[[Any], bool]]] = []
        self._explanations: dict[type, Callable[[Any], Problem]] = {
            NotFound: lambda error: Problem(404, str(error)),
            Conflict: lambda error: Problem(409, str(error)),
            DatabaseUnavailable: lambda error: Problem(503, str(error), headers={"Retry-After": "5"}),
            ValidationError: invalid_input,
            ValueError: lambda error: Problem(422, str(error)),
            OverflowError: lambda _: Problem(422, "a time, duration or number is out of range"),
        }
        self.app.router.add_get(f"{PREFIX}/openapi.json", self._serve_openapi)

    @property
    def url(self) -> str:
        """The address without `/api/v1`. With port 0, it is known once the API has started."""
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"{'https' if self._tls else 'http'}://{host}:{self._port}"

    def route(
        self,
        method: str,
        path: str,
        *,
        status: int = 200,
        tag: str | None = None,
        operators_only: bool = True,
        idempotent: bool = False,
        consumes: Sequence[str] = ("application/octet-stream",),
        produces: Sequence[str] = (),
        max_body_bytes: int = 8 * 2**20,
    ) -> Callable[[_H], _H]:
        """Add an async handler under `/api/v1`. Its signature and docstring make its OpenAPI entry.

        A parameter named `body` is the JSON body, of any type that pydantic takes, or with `bytes` the raw
        body (see `consumes`). One named `call` gets the `Call`. The rest come from the path or the query.
        The result is written as JSON by its annotation; None gives 204, and an aiohttp response goes out
        as it is (see `produces`). `idempotent` documents that the handler honours `Idempotency-Key`.
        """

        def add(handler: _H) -> _H:
            route = Route(
                method,
                path,
                handler,
                status=status,
                tag=tag,
                operators_only=operators_only,
                idempotent=idempotent,
                consumes=consumes,
                produces=produces,
                max_body_bytes=max_body_bytes,
            )

            async def serve(request: web.Request) -> web.StreamResponse:
                call, is_reader = await self._authenticate(request)
                if route.operators_only and not (call.is_operator or (is_reader and route.method == "GET")):
                    raise Problem(403, "only an operator can use this route")
                return await route.answer(call)

            self._routes.append(route)
            self.app.router.add_route(route.method, PREFIX + path.replace("}", ":[^/]+}"), serve)
            return handler

        return add

    def watch(
        self, method: str, path: str, *, before: Before | None = None, after: After | None = None
    ) -> None:
        """Add hooks that run before and after an existing route, such as `POST /events`.

        `before(call, given)` sees each valid request, and raises to refuse it. `after(call, given, result)`
        sees each success, before the reply. `given` has the path's and the query's parameters, and any
        JSON body under "body". The body and the result are plain JSON values. Raises ValueError if there
        is no such route.
        """
        route = next(
            (each for each in self._routes if (each.method, each.path) == (method.upper(), path)), None
        )
        if route is None:
            raise ValueError(
                f"there is no route {method} {path}; write its path as in openapi.json, less {PREFIX}"
            )
        route.before += [before] if before else []
        route.after += [after] if after else []

    def add_authenticator(
        self,
        authenticate: Authenticator,
        *,
        is_operator: Callable[[Any], bool],
        is_reader: Callable[[Any], bool] = lambda principal: False,
    ) -> None:
        """Accept more tokens. `authenticate` returns a token's principal, or None if it does not know it.

        A principal that `is_reader` may use the GET routes that are otherwise for operators only.
        """
        self._authenticators.append((authenticate, is_operator, is_reader))

    def explain(self, kind: type[_E], as_problem: Callable[[_E], Problem]) -> None:
        """Answer this kind of exception from any route with a problem. A ValueError is 422 by default."""
        self._explanations[kind] = as_problem

    def is_token(self, token: str) -> bool:
        """Whether this is the API's own token."""
        return hmac.compare_digest(token.strip().encode(errors="backslashreplace"), self._token)

    async def start(self) -> None:
        """Begin to listen. Raises OSError if the port cannot be had."""
        runner = web.AppRunner(self.app, access_log=None, shutdown_timeout=5)
        await runner.setup()
        try:
            if self._sock is None:
                await web.TCPSite(runner, self._host, self._port, ssl_context=self._tls).start()
            else:
                await web.SockSite(runner, self._sock, ssl_context=self._tls).start()
        except BaseException:
            await runner.cleanup()
            raise
        self._runner, self._port = runner, runner.addresses[0][1]

    async def stop(self) -> None:
        """Stop listening, and give the requests in hand 5 seconds to be answered."""
        runner, self._runner = self._runner, None
        if runner:
            await runner.cleanup()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def _authenticate(self, request: web.Request) -> tuple[Call, bool]:
        """Return the call, and whether its principal is a reader."""
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        token = token.strip()
        if scheme.lower() == "bearer" and token:
            if self.is_token(token):
                return Call(principal=None, is_operator=True, request=request), True
            for authenticate, is_operator, is_reader in self._authenticators if token.isascii() else ():
                if (principal := await authenticate(token)) is not None:
                    call = Call(principal=principal, is_operator=is_operator(principal), request=request)
                    return call, is_reader(principal)
        detail = "the token is not valid" if token else "send the header Authorization: Bearer TOKEN"
        raise Problem(401, detail, headers={"WWW-Authenticate": "Bearer"})

    @web.middleware
    async def _limit_and_log(self, request: web.Request, handler: _Serve) -> web.StreamResponse:
        if not request.path.startswith("/api/"):
            return await handler(request)
        began = time.monotonic()
        response: web.StreamResponse
        if self._free_slots <= 0:
            response = respond(Problem(503, "the API is overloaded; try again", headers={"Retry-After": "5"}))
        else:
            self._free_slots -= 1
            try:
                response = await self._turn_errors_into_problems(request, handler)
            finally:
                self._free_slots += 1
        self._statuses[response.status] += 1
        facts = {
            "method": request.method,
            "path": request.rel_url.raw_path,
            "status": response.status,
            "seconds": round(time.monotonic() - began, 4),
            "address": request.remote,
        }
        _log.info("%(method)s %(path)s: %(status)d", facts, extra=facts)
        return response

    async def _turn_errors_into_problems(self, request: web.Request, handler: _Serve) -> web.StreamResponse:
        try:
            return await handler(request)
        except Problem as problem:
            return respond(problem)
        except web.HTTPError as error:
            allowed = {"Allow": error.headers["Allow"]} if "Allow" in error.headers else {}
            detail = (
                f"{request.method} {request.path}: {error.reason}; {PREFIX}/openapi.json lists the routes"
            )
            return respond(Problem(error.status, detail, headers=allowed))
        except web.HTTPException:
            raise
        except Exception as error:
            for kind in type(error).__mro__:
                if kind in self._explanations:
                    return respond(self._explanations[kind](error))
            _log.exception("%s %r failed", request.method, request.path)
            return respond(Problem(500, "the server failed; its log has the cause"))

    async def _serve_openapi(self, _: web.Request) -> web.Response:
        async with self._describing:
            if self._described[0] != (count := len(self._routes)):  # it takes a third of a second
                document = await asyncio.to_thread(_openapi.document, self._routes[:count], PREFIX)
                self._described = count, json.dumps(document)
        return web.json_response(text=self._described[1])
