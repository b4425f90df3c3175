"""Binds a request to a typed handler: its signature says what the route takes and gives."""

import asyncio
import functools
import inspect
import re
import typing
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError, create_model

from ._problems import Problem, invalid_input

Handler = Callable[..., Awaitable[Any]]
Before = Callable[["Call", dict[str, Any]], Awaitable[None]]
After = Callable[["Call", dict[str, Any], Any], Awaitable[None]]

_STALL_SECONDS = 30


@dataclass(frozen=True, slots=True, kw_only=True)
class Call:
    """Who called a route. `principal` is what an authenticator returned, or None for the API's own token."""

    principal: object | None
    is_operator: bool
    request: web.Request

    @property
    def idempotency_key(self) -> str | None:
        """The request's Idempotency-Key header, if any. Raises Problem (400) if it is malformed."""
        key = self.request.headers.get("Idempotency-Key")
        if key is not None and not (0 < len(key) <= 200 and key.isascii() and key.isprintable()):
            raise Problem(400, "Idempotency-Key takes 1 to 200 printable ASCII characters")
        return key


def _model_parameters(fields: tuple[tuple[str, Any], ...]) -> type[BaseModel]:
    config = ConfigDict(extra="forbid", allow_inf_nan=False)
    model: type[BaseModel] = create_model("Parameters", __config__=config, **dict(fields))
    return model


def _share(build: Callable[[Any], Any], declaration: Any) -> Any:
    """Build a validator once for all the routes that declare the same, as building is slow."""
    try:
        hash(declaration)
    except TypeError:
        return build(declaration)
    return _build_once(build, declaration, repr(declaration))


@functools.lru_cache(maxsize=512)
def _build_once(build: Callable[[Any], Any], declaration: Any, _spelling: str) -> Any:
    """The spelling keeps apart what is equal but validates differently, such as two orders of a union."""
    return build(declaration)


class Route:
    def __init__(
        self,
        method: str,
        path: str,
        handler: Handler,
        *,
        status: int,
        tag: str | None,
        operators_only: bool,
        idempotent: bool,
        consumes: Sequence[str],
        produces: Sequence[str],
        max_body_bytes: int,
    ) -> None:
        self.method, self.path, self.handler, self.tag = method.upper(), path, handler, tag
        self.operators_only, self.idempotent = operators_only, idempotent
        self.consumes, self.produces, self.max_body_bytes = consumes, produces, max_body_bytes
        self.before: list[Before] = []
        self.after: list[After] = []
        self.path_names = re.findall(r"\{(\w+)\}", path)
        hints = typing.get_type_hints(handler, include_extras=True)
        declared = dict(inspect.signature(handler).parameters)

        self._takes_call = declared.pop("call", None) is not None
        body = declared.pop("body", None)
        self.body_default = body.default if body else inspect.Parameter.empty
        self.takes_bytes = body is not None and hints["body"] is bytes
        self.body: TypeAdapter[Any] | None = (
            _share(TypeAdapter, hints["body"]) if body and not self.takes_bytes else None
        )

        fields: dict[str, Any] = {
            name: (hints[name], ... if p.default is p.empty else p.default) for name, p in declared.items()
        }
        self.parameters: type[BaseModel] = _share(_model_parameters, tuple(fields.items()))
        self._lists = {name for name in fields if re.search(r"\b(list|tuple)\[", str(hints[name]))}

        result = hints.get("return", type(None))
        raw = isinstance(result, type) and issubclass(result, web.StreamResponse)
        self.result: TypeAdapter[Any] | None = (
            None if raw or result is type(None) else _share(TypeAdapter, result)
        )
        self.status = 204 if result is type(None) and status == 200 else status

    async def answer(self, call: Call) -> web.StreamResponse:
        arguments = await self._arguments(call)
        given = self._as_given(arguments) if self.before or self.after else {}
        for check in self.before:
            await check(call, given)
        result = await self.handler(**arguments)
        for note in self.after:
            await note(
                call, given, self.result and self.result.dump_python(result, mode="json", by_alias=True)
            )
        if isinstance(result, web.StreamResponse):
            return result
        if self.result is None:
            return web.Response(status=self.status)
        body = self.result.dump_json(result, by_alias=True)
        return web.Response(body=body, status=self.status, content_type="application/json")

    def _as_given(self, arguments: dict[str, Any]) -> dict[str, Any]:
        given = {name: arguments[name] for name in self.parameters.model_fields}
        if self.body is not None and "body" in arguments:
            given["body"] = self.body.dump_python(arguments["body"], mode="json", exclude_unset=True)
        return given

    async def _arguments(self, call: Call) -> dict[str, Any]:
        request = call.request
        given: dict[str, Any] = {
            name: request.query.getall(name) if name in self._lists else value
            for name, value in request.query.items()
        }
        given.update(request.match_info)
        if "%00" in request.raw_path:  # PostgreSQL cannot even search for it
            raise Problem(400, "the address holds a NUL character")
        try:
            arguments = dict(self.parameters.model_validate(given))
            if self.takes_bytes:
                arguments["body"] = await self._read(request)
            elif self.body is not None:
                data = await self._read(request)
                if re.search(rb"(?<!\\)(\\\\)*\\u0000", data):
                    raise Problem(422, "the body holds a NUL character, which cannot be stored")
                if data or self.body_default is inspect.Parameter.empty:
                    arguments["body"] = self.body.validate_json(data)
        except ValidationError as error:
            raise invalid_input(error) from None
        if self._takes_call:
            arguments["call"] = call
        return arguments

    async def _read(self, request: web.Request) -> bytes:
        data = bytearray()
        try:
            while chunk := await asyncio.wait_for(request.content.readany(), _STALL_SECONDS):
                data += chunk
                if len(data) > self.max_body_bytes:
                    raise Problem(413, f"the body is over this route's limit of {self.max_body_bytes} bytes")
        except TimeoutError:
            raise Problem(408, f"no more of the body came for {_STALL_SECONDS} seconds") from None
        except (web.RequestPayloadError, ConnectionError) as error:
            raise Problem(400, f"the body cannot be read: {error}") from None
        return bytes(data)
