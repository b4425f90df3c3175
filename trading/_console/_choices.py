"""What the pickers of forms offer."""

from collections.abc import Collection

import sqlalchemy as sa
from aiohttp import web

from ...vtn import NotFound
from .._store import _tables as db
from ._lists import Choices, find_choices
from ._lists._fleet import VENS
from ._lists._portfolio import CUSTOMERS, RESOURCES, SITES
from ._request import PageRequest
from ._server import Console

_STORED = {spec.name: spec for spec in (CUSTOMERS, RESOURCES, SITES)}


async def choices_of(console: Console, request: PageRequest, name: str, search: str = "") -> Choices:
    """Return the first customers, resources, sites or VENs that match. Raises `NotFound` and `Forbidden`."""
    if name == VENS.name:
        return await find_choices(request, VENS, search, (await console.surveyor.survey())[1])
    if name not in _STORED:
        raise NotFound("there is no page at this address")
    return await find_choices(request, _STORED[name], search)


def usual_program(connection: sa.Connection, resource_ids: Collection[str] | None = None) -> str:
    """Return the program to offer first: that of the latest nomination, or else the default capacity one."""
    nominations = db.nominations.c
    latest = sa.select(nominations.program_id).order_by(nominations.month.desc(), nominations.seq.desc())
    if resource_ids is not None:
        latest = latest.where(db.among(nominations.resource_id, resource_ids))
    return connection.scalar(latest.limit(1)) or "reliability"


def add_pages(console: Console) -> None:
    @console.page("/choices/{name}")
    async def suggestions(request: PageRequest) -> web.Response:
        found = await choices_of(console, request, request["name"], request.http.query.get("search", ""))
        return web.json_response(found.options)
