"""The overview's four answers."""

from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at, series
from console_rig import add_user
from money_rig import add_newcomer, add_sites, play

from negawatt.trading import Caller


async def test_the_overview_tells_what_can_be_shed_what_needs_an_operator_and_what_was_earned(
    database, visitor
):
    async with Aggregator(database) as firm:
        await firm.add_site("well", 100, direct_control=True, share="0.75")
        fading, misnamed = await firm.add_site("fading", 20), await firm.add_site("misnamed", 3)
        site = await firm.trading.portfolio.site(OPERATOR, "misnamed")
        await firm.trading.portfolio.change_site(OPERATOR, site.model_copy(update={"meter_point": "metre"}))
        await firm.add_site("absent", 400, live=False)
        await add_newcomer(firm, "new", kw=5000, role="reserve", start="2017-07-20")
        await add_user(firm, "op")
        op, overview = await visitor(firm, "op"), firm.trading.overview
        await firm.clock.advance(10 * MINUTE)
        fading.silent = True
        await firm.clock.advance(80 * MINUTE)

        _, state = await firm.call("GET", "/overview")
        assert state["capacity"] == {
            "sites": 5,
            "contracted_kw": 5523,
            "available_kw": 5103,
            "committed_kw": 0,
            "dark_kw": 20,
            "unavailable_kw": 400,
            "direct_control_kw": 5100,
        }
        alarms = {name: count for name, count in state["attention"].items() if count}
        assert alarms == {"dark_sites": 1, "unreported_meter_points": 3, "missing_baselines": 1}
        links = (await op.get("/")).html.xpath("//ul[@class='alarms']//@href")
        lists = [(await op.get(link)).rows() for link in links]
        assert [[row[0] for row in rows] for rows in lists] == [
            ["fading"],
            ["new"],
            ["misnamed", "absent", "new"],
        ]
        assert [row[-2:] for row in lists[2][:2]] == [
            ["metre", "offers meter"],
            ["meter", "has not registered"],
        ]

        await misnamed.ven.stop()
        order = await firm.order(at(15), kind="emergency", kw=100)
        await firm.clock.advance_to(at(15, 10))
        own = await overview.get(Caller(name="me", role="participant", customer_id="well-co"))
        assert (own.running_orders, own.capacity.committed_kw, own.capacity.sites) == ((order.id,), 100, 1)
        assert own.attention is None
        await firm.clock.advance(2 * HOUR)
        owed, (season,) = await firm.owed(order.id), (await overview.get(OPERATOR)).season
        assert (season.program_id, season.earned, season.to_customers) == ("emergency", 200_000, 150_000)
        assert owed == {None: 200_000, "well-co": 150_000}
        chart = (await op.get(f"/orders/{order.id}")).html.xpath(
            "(//figure)[1]//text[@class='x ' or @class='x minor']/text()"
        )
        assert (chart[0], chart[-1]) == ("13:00", "18:00")


async def test_a_site_lacks_a_baseline_exactly_where_its_statement_would_be_held_for_that(database, visitor):
    """It is Thursday the 20th, and the baseline takes five working days, of which four will do."""

    def history(days, is_read):
        hours = [at(hour) for hour in range(-24 * days, 0)]
        return series(hours[0], [500 if is_read(hour) else float("nan") for hour in hours])

    histories = {
        "whole": history(21, lambda hour: True),
        "no-weekends": history(15, lambda hour: hour.weekday() < 5),
        "a-day-short": history(6, lambda hour: True),
        "nights": history(21, lambda hour: hour.hour < 6),
        "stale": history(60, lambda hour: hour.month < 7 and hour.day < 20),
    }
    async with Aggregator(database) as firm:
        for name, each in histories.items():
            await add_sites(firm, name, history=each)
        await add_user(firm, "op")
        page = await (await visitor(firm, "op")).get("/attention/missing-baselines")
        await play(firm, dict.fromkeys(histories, 400), kind="emergency")
        drafts = await firm.trading.review.drafts(OPERATOR)
        held = sorted(each.customer_id.removesuffix("-co") for each in drafts if each.customer_id)
        assert [row[0] for row in page.rows()] == held == ["nights", "stale"]
