"""Taking a system operator's CIM activation by hand, and showing the documents that answer it."""

from aiohttp import web

from .._model._access import OPERATORS
from ._forms import MOST_CHOICES, Form
from ._request import PageRequest
from ._server import Console

_LARGEST_FILE = 2**20


def add_pages(console: Console) -> None:
    trading = console.trading

    @console.page("/new-activation", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        programs = await trading.programs.search(request.caller, limit=MOST_CHOICES)
        types = request.context.program_types
        return request.page(
            "activation",
            form=request.form("/new-activation", {"program_id": "reliability"}),
            programs=[(each.id, each.name) for each in programs if types[each.kind].cancellable],
            reply=None,
        )

    @console.action("/new-activation", draft, roles=OPERATORS, largest_file=_LARGEST_FILE)
    async def receive(request: PageRequest, form: Form) -> web.Response:
        program_id = form.text("program_id", required=True) or ""
        reply = await trading.cim.answer_activation(request.caller, form.upload(), program_id=program_id)
        return request.page("activation", reply=reply)
