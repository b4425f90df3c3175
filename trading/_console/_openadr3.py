"""OpenADR 3's business clients, programs and webhooks."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiohttp import web

from ...vtn import ClientSecret, Page
from .._model._access import OPERATORS, STAFF, Invalid
from ._forms import Form
from ._lists import Column, ListSpec, read_rows
from ._request import PageRequest, Redirect
from ._server import Console

_T = TypeVar("_T")

_CLIENTS = ListSpec(
    "business-clients", [Column("Client", "name", id="id"), Column("Added", "added", "moment")]
)
_PROGRAMS = ListSpec("programs", [Column("Program", "name", id="id")])
_WEBHOOKS = ListSpec(
    "webhooks",
    [
        Column("Client", "name", id="ven_id", link="/vens/{}"),
        Column("Status", "status", "status"),
        Column("Address", "urls", "long"),
        Column("Objects", "objects"),
        Column("Waiting", "waiting", "number"),
        Column("Error", "error", "long"),
    ],
    statuses=("delivered", "pending", "failed"),
    search_hint="Client or address",
)


def add_pages(console: Console) -> None:
    vtn = console.vtn

    async def show(request: PageRequest, secret: ClientSecret | None = None) -> web.Response:
        clients = await vtn.list_business_clients()
        names = {each.client_id: each.name for each in clients}
        hooks = await _read_all(vtn.list_webhooks)
        vens = await vtn.get_vens({hook.ven_id for hook in hooks if hook.ven_id})
        hook_rows = [
            {
                "name": vens[hook.ven_id].name
                if hook.ven_id in vens
                else names.get(hook.client_id, hook.client_id),
                "ven_id": hook.ven_id,
                "status": "failed" if hook.error else "pending" if hook.waiting else "delivered",
                "urls": " ".join(hook.urls),
                "objects": ", ".join(hook.objects),
                "waiting": hook.waiting,
                "error": hook.error,
            }
            for hook in hooks
        ]
        client_rows = [
            {"name": each.name, "id": each.client_id, "added": each.created_at} for each in clients
        ]
        program_rows = [{"name": each.name, "id": each.id} for each in await _read_all(vtn.list_programs)]
        return request.page(
            "openadr3",
            secret=secret,
            names=names,
            clients=await read_rows(request, _CLIENTS, client_rows, prefix="clients-"),
            programs=await read_rows(request, _PROGRAMS, program_rows, prefix="programs-"),
            webhooks=await read_rows(request, _WEBHOOKS, hook_rows),
        )

    console.page("/openadr3", roles=STAFF)(show)

    @console.action("/openadr3", show, roles=OPERATORS)
    async def add_client(request: PageRequest, form: Form) -> web.Response:
        name, client_id = form.text("name", required=True) or "", form.text("client_id")
        form.check()
        await console.require_first_sending(request, form)
        try:
            secret = await vtn.add_business_client(name, client_id=client_id)
        except ValueError as error:
            raise Invalid({"name" if str(error).startswith("name") else "client_id": str(error)}) from None
        await console.audit(request, form, "client.added", secret.client_id, {"name": name})
        return await show(request, secret)

    @console.action("/openadr3/removals", show, roles=OPERATORS)
    async def remove_client(request: PageRequest, form: Form) -> Redirect:
        client_id = form.text("client_id", required=True) or ""
        form.check()
        await vtn.remove_business_client(client_id)
        await console.audit(request, form, "client.removed", client_id)
        return Redirect("/openadr3", "The client is removed, with its tokens and webhooks.")


async def _read_all(list_page: Callable[..., Awaitable[Page[_T]]]) -> list[_T]:
    found: list[_T] = []
    cursor = None
    while True:
        page = await list_page(limit=1000, cursor=cursor)
        found += page.items
        if (cursor := page.next) is None:
            return found
