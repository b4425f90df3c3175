"""Data for the console's tests, and a client that fills in its forms without a browser."""

from dataclasses import dataclass

import aiohttp
import lxml.html
from aggregator import HOUR, OPERATOR, at, series

from negawatt.schemas import Signal
from negawatt.trading import NewAuction, NewBid, NewForwardProgram, NewUser

PASSWORD = "correct horse battery"
MARKUP = "<i>x</i>\"'><script>1</script>"


async def add_user(firm, name, customer=None):
    role = "participant" if customer else "operator"
    new = NewUser(name=name, password=PASSWORD, role=role, customer_id=customer)
    await firm.trading.accounts.add_user(OPERATOR, new)


async def busy_afternoon(firm):
    """It is 16:00. "mine" and "rival" were paid for auction-1 and bid in auction-2; order-2 is at 18:00."""
    trading = firm.trading
    sites = {"mine": 100, "rival": 777}
    for name, kw in sites.items():
        await firm.add_site(name, kw, usual_kw=1000, live=False)
        await trading.metering.import_history(OPERATOR, name, series(at(14), [1000 - kw]))
    await firm.register(877)
    for hour in (14, 22):
        new = NewAuction(market="hour-ahead", start=at(hour), end=at(hour + 1), reference_kw=5000)
        sale = await trading.spot.open_auction(OPERATOR, new)
        for name, kw in sites.items():
            await trading.spot.bid(OPERATOR, sale.id, name, NewBid(offers=[{"kw": kw, "price": 90}]))
    new = NewForwardProgram(name=MARKUP, start=at(40), end=at(41), target_kw=900, rate=1, closes_at=at(30))
    await trading.forward.open_program(OPERATOR, new)
    for name in sites:
        await trading.forward.pledge(OPERATOR, "forward-1", name, 50)
    await firm.clock.advance_to(at(16))
    await firm.order(at(18), reference=MARKUP)
    await firm.vtn.enroll(MARKUP, ven_id=MARKUP, groups=[MARKUP])
    await firm.vtn.create_event(
        event_id=MARKUP, start=at(20), signals=[Signal.simple(1, HOUR)], groups=[MARKUP], comment=MARKUP
    )
    for name, customer in (("op", None), ("me", "mine-co"), ("rival", "rival-co")):
        await add_user(firm, name, customer)
        await trading.accounts.add_token(OPERATOR, name, MARKUP)
    await firm.clock.settle()


async def stored(firm):
    """Changes with whatever a form can store."""
    await firm.clock.settle()
    return (
        await firm.trading.accounts.audit_log(OPERATOR, limit=1),
        await firm.vtn.list_events(),
        await firm.vtn.list_vens(),
    )


@dataclass
class Reply:
    status: int
    headers: dict
    text: str

    @property
    def html(self):
        return lxml.html.fromstring(self.text.replace("\0", "\ufffd"))  # as a browser does

    @property
    def faults(self):
        """The message beside each marked field."""
        html = self.html
        return {
            field.name: html.get_element_by_id(field.get("aria-describedby")).text
            for field in html.xpath("//*[@aria-invalid]")
        }

    def rows(self, heading=None):
        """The cells of the page's first table, or of the one under a heading."""
        within = f"//section[h2[starts-with(normalize-space(), '{heading}')]]" if heading else ""
        rows = self.html.xpath(f"({within}//table)[1]/tbody/tr")
        return [[" ".join(cell.text_content().split()) for cell in row] for row in rows]

    def fields(self, action):
        """What a browser would send for the form that posts to `action`."""
        (form,) = self.html.xpath("//form[@method='post'][@action=$action]", action=action)
        unset = {field.name: "" for field in form.xpath(".//input[@name][not(@type='checkbox')]")}
        return unset | dict(form.form_values())


class Client:
    """Keeps cookies, and follows no redirect."""

    def __init__(self, firm, http):
        self._firm, self._http = firm, http

    async def sign_in(self, name, password=PASSWORD, **more):
        return await self.submit("/sign-in", {"name": name, "password": password, **more})

    async def get(self, path, **more):
        return await self._request("GET", path, **more)

    async def post(self, path, data, node=None, **more):
        return await self._request("POST", path, node, data=data, **more)

    async def submit(self, action, changes=(), page=None):
        return await self.post(action, (await self.get(page or action)).fields(action) | dict(changes))

    async def upload(self, action, content, changes=(), page=None):
        values = (await self.get(page or action)).fields(action) | dict(changes)
        form = aiohttp.FormData({name: value for name, value in values.items() if name != "file"})
        form.add_field("file", content, filename="upload")
        return await self.post(action, form)

    async def _request(self, method, path, node=None, **more):
        url = aiohttp.client.URL((node or self._firm.node).api.url + path, encoded=True)
        async with self._http.request(method, url, allow_redirects=False, **more) as reply:
            return Reply(reply.status, reply.headers, await reply.text())
