"""A site's bid for a wholesale day: placing it, its schedule, and rebids in real time."""

from aiohttp import web

from ...market.wholesale import BidKind
from .._model._access import BIDDERS
from .._model._wholesale import NewWholesaleBid, WholesaleBid, WholesaleRebid
from .._store import _tables as db
from ._forms import Form
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path
from ._wholesale import day_of

_KINDS = [
    (BidKind.DDR, "DDR: dispatchable reduction"),
    (BidKind.NDDR, "NDDR: reduction fixed a day ahead"),
    (BidKind.DG, "DG: dispatchable generation"),
    (BidKind.NDG, "NDG: generation fixed a day ahead"),
    (BidKind.ND, "ND: demand that buys"),
]
_TERMS = [name for name in NewWholesaleBid.model_fields if name not in ("kind", "steps")]
_BID = "/wholesale/{id}/bids/{site_id}"


def add_pages(console: Console) -> None:
    trading, market = console.trading, console.trading.wholesale

    @console.page("/wholesale/{id}/bids", roles=BIDDERS)
    async def choose_site(request: PageRequest) -> web.Response:
        site = await trading.portfolio.site(request.caller, request.http.query.get("site_id", ""))
        return request.redirect(Redirect(path("wholesale", request["id"], "bids", site.id)))

    @console.page(_BID)
    async def details(request: PageRequest) -> web.Response:
        day = await market.day(request.caller, day_of(request))
        site = await trading.portfolio.site(request.caller, request["site_id"])
        its_bid = db.wholesale_bids.c.id == f"{day.id}/{site.id}"
        bid = await request.context.read(lambda connection: db.wholesale_bids.first(connection, its_bid))
        here = path("wholesale", day.id, "bids", site.id)
        may_rebid = (
            bid and bid.status == "cleared" and bid.offer.kind.rights.dispatchable and request.now < day.end
        )
        return request.page(
            "wholesale_bid",
            day=day,
            site=site,
            bid=bid,
            here=here,
            kinds=_KINDS,
            currency=day.currency or trading.settings.wholesale.currency,
            form=request.form(here, _fields_of(bid))
            if day.status == "open" and request.now < day.gate_closure
            else None,
            rebid=request.form(f"{here}/rebids", {"end": day.end}) if may_rebid else None,
        )

    @console.action(_BID, details, roles=BIDDERS)
    async def place(request: PageRequest, form: Form) -> Redirect:
        steps = _read_steps(form, form.filled_rows("steps", "kw", "price") or ["steps.0"])
        terms = {name: form.digits(name) for name in _TERMS}
        new = form.model(NewWholesaleBid, kind=form.text("kind", required=True), steps=steps, **terms)
        bid = await market.bid(request.caller, day_of(request), request["site_id"], new, key=form.key)
        outcome = "placed" if bid.revision == 1 else "revised"
        return Redirect(path("wholesale", bid.day_id), f"The bid for {bid.site_id} is {outcome}.")

    @console.action(f"{_BID}/withdraw", details, roles=BIDDERS)
    async def withdraw(request: PageRequest, _: Form) -> Redirect:
        await market.withdraw_bid(request.caller, day_of(request), request["site_id"])
        return Redirect(path("wholesale", request["id"]), f"The bid for {request['site_id']} is withdrawn.")

    @console.action(f"{_BID}/rebids", details, roles=BIDDERS)
    async def rebid(request: PageRequest, form: Form) -> Redirect:
        await trading.portfolio.site(request.caller, request["site_id"])
        steps = _read_steps(form, form.filled_rows("steps", "kw", "price"))
        new = form.model(
            WholesaleRebid, steps=steps, **{n: form.moment(n, required=True) for n in ("start", "end")}
        )
        bid = await market.rebid(request.caller, day_of(request), request["site_id"], new, key=form.key)
        return Redirect(path("wholesale", bid.day_id, "bids", bid.site_id), "The rebid is placed.")


def _read_steps(form: Form, rows: list[str]) -> list[dict[str, object]]:
    """Read each step's kW and price: one figure, or one for each period with spaces between them."""

    def figures(name: str) -> object:
        words = form.values.get(name, "").split()
        return words if len(words) > 1 else form.digits(name, required=True)

    return [{name: figures(f"{row}.{name}") for name in ("kw", "price")} for row in rows]


def _fields_of(bid: WholesaleBid | None) -> dict[str, object]:
    if bid is None:
        return {}
    fields: dict[str, object] = bid.offer.model_dump(exclude={"steps"}, exclude_defaults=True)
    for n, step in enumerate(bid.offer.steps):
        for name, value in step:
            fields[f"steps.{n}.{name}"] = " ".join(map(str, value)) if isinstance(value, tuple) else value
    return fields
