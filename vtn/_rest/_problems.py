"""Errors as RFC 9457 problem documents."""

from collections.abc import Mapping
from http import HTTPStatus

from aiohttp import web
from pydantic import BaseModel, ValidationError

MEDIA_TYPE = "application/problem+json"


class FieldError(BaseModel):
    field: str
    message: str


class ProblemDocument(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldError] | None = None


class Problem(Exception):
    """An error that a route raises to answer with a problem document. `fields` has each field's fault."""

    def __init__(
        self,
        status: int,
        detail: str,
        *,
        fields: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail
        self.fields = dict(fields or {})
        self.headers = dict(headers or {})


def respond(problem: Problem) -> web.Response:
    document = ProblemDocument(
        title=HTTPStatus(problem.status).phrase,
        status=problem.status,
        detail=_printable(problem.detail),
        errors=[FieldError(field=_printable(k), message=_printable(v)) for k, v in problem.fields.items()]
        or None,
    )
    body = document.model_dump_json(exclude_none=True).encode()
    return web.Response(body=body, status=problem.status, content_type=MEDIA_TYPE, headers=problem.headers)


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def invalid_input(error: ValidationError) -> Problem:
    faults = error.errors(include_url=False)[:20]
    fields = {
        ".".join(map(str, fault["loc"])) or "body": fault["msg"].removeprefix("Value error, ")
        for fault in faults
    }
    detail = "; ".join(f"{field}: {message}" for field, message in fields.items())
    return Problem(400 if faults[0]["type"] == "json_invalid" else 422, detail, fields=fields)
