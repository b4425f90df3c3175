"""One order reaches sites of every version of OpenADR, and pays them alike."""

import contextlib

from aggregator import HOUR, OPERATOR, SLOT, Aggregator, Plant, at, series
from openapi3 import FILES

from negawatt.schemas import Profile
from negawatt.ven import Ven

SHED_KW, USUAL_KW = 100, 500


async def connect(firm, name, profile):
    if profile in (Profile.A, Profile.B):
        return {"url": firm.vtn.url, "ven_id": name}
    secret = await firm.vtn.issue_secret(name)
    url = f"{firm.vtn.rest_url}/openadr3/{FILES[profile]}"
    return {
        "url": url,
        "client_id": secret.client_id,
        "client_secret": secret.client_secret,
        "poll_interval": SLOT,
    }


async def test_one_order_pays_four_equal_sites_equally_and_calls_no_reserve(database):
    async with Aggregator(database, rest_port=0) as firm, contextlib.AsyncExitStack() as running:
        levels = []
        for profile in Profile:
            name = profile.name
            await firm.add_site(name, SHED_KW, live=False)
            settings = await connect(firm, name, profile) | {"profile": profile}
            if profile is Profile.A:  # it has no reports, so its load comes in a file
                ven = Ven(name=name, insecure_http=True, clock=firm.clock, poll_interval=SLOT, **settings)
                ven.on_signal("SIMPLE")(levels.append)
            else:
                ven = Plant(settings.pop("url"), name, firm.clock, USUAL_KW, **settings).ven
            await running.enter_async_context(ven)
        await firm.add_site("spare", 4 * SHED_KW, role="reserve")
        await firm.register(4 * SHED_KW)
        order = await firm.order()
        await firm.clock.advance_to(at(15, 10))
        await firm.trading.metering.import_history(OPERATOR, "A", series(at(14), [USUAL_KW - SHED_KW], HOUR))
        await firm.clock.advance_to(at(17))

        assert {each.profile for each in await firm.vtn.list_vens()} == set(Profile)
        assert any(levels) and levels[-1] is None
        assert {each.site_id: each.status for each in await firm.parts(order)} == {
            each.name: "accepted" for each in Profile
        }
        owed = await firm.owed(order.id)
        assert owed.pop(None) == 4 * SHED_KW * 100
        assert owed.keys() == {f"{each.name}-co" for each in Profile}
        assert len(set(owed.values())) == 1 and all(owed.values())
