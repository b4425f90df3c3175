"""A meter that sends raw OpenADR reports, so that they can take the forms of other makers' VENs."""

import aiohttp
from aggregator import HOUR, MINUTE, OPERATOR, SLOT, at

from negawatt import schemas
from negawatt.trading import MeterQuery


class Meter:
    def __init__(self, firm, ven_id="a"):
        self.firm, self.ven_id = firm, ven_id

    async def send(self, message):
        url = f"{self.firm.vtn.url.partition('/OpenADR2')[0]}/OpenADR2/Simple/2.0b/{message.service}"
        headers = {"Content-Type": "application/xml"}
        async with (
            aiohttp.ClientSession() as http,
            http.post(url, data=schemas.encode(message), headers=headers) as response,
        ):
            reply = schemas.decode(await response.read())
        assert reply.outcome.code == 200, reply
        return reply

    async def offer(self, unit, report_type="usage"):
        await self.send(
            schemas.CreatePartyRegistration(request_id="1", ven_id=self.ven_id, ven_name=self.ven_id)
        )
        point = schemas.DataPoint(
            r_id="meter",
            report_type=report_type,
            unit=unit,
            reading_type="Direct Read",
            sampling=schemas.SamplingRate(min_period=MINUTE, max_period=HOUR, on_change=False),
        )
        report = schemas.Report(
            specifier_id="s",
            name="METADATA_TELEMETRY_USAGE",
            duration=HOUR,
            created_at=at(0),
            points=(point,),
        )
        reply = await self.send(schemas.RegisterReport(request_id="2", ven_id=self.ven_id, reports=(report,)))
        self.request_id = reply.requests[0].report_request_id
        return self

    async def report(self, values, duration=None, quality=None, since=None, settle=True):
        """`values` are by minutes after `since`, or after 10:00."""
        intervals = tuple(
            schemas.Interval(
                start=(since or at(10)) + minute * MINUTE,
                duration=duration,
                payloads=(schemas.ReportValue(r_id="meter", value=value, quality=quality),),
            )
            for minute, value in values.items()
        )
        report = schemas.Report(
            report_request_id=self.request_id,
            specifier_id="s",
            name="TELEMETRY_USAGE",
            created_at=at(12),
            intervals=intervals,
        )
        await self.send(schemas.UpdateReport(request_id="3", ven_id=self.ven_id, reports=(report,)))
        if settle:
            await self.firm.clock.settle()

    async def report_kw(self, start, loads):
        """One 5-minute energy for each load, from `start`. None is a reading that never comes."""
        await self.report({5 * n: kw / 12 for n, kw in enumerate(loads) if kw is not None}, SLOT, since=start)


async def metered_site(firm, name="a", unit=schemas.Unit.KWH, report_type="usage", **options):
    """A site of 500 kW with three weeks of history, and its meter."""
    await firm.add_site(name, live=False, **options)
    return await Meter(firm, name).offer(unit, report_type)


async def slot_values(firm, start, count, site="a"):
    query = MeterQuery(start=start, end=start + count * SLOT, minutes=5)
    return (await firm.trading.metering.data(OPERATOR, site, query)).values


async def slot_kw(firm, start, count, site="a"):
    values = await slot_values(firm, start, count, site)
    return [None if each.kwh is None else round(each.kwh * 12, 2) for each in values]


async def qualities(firm, start, count, site="a"):
    """The first letter of each slot's quality, with "-" for missing."""
    values = await slot_values(firm, start, count, site)
    return "".join("-" if each.quality == "missing" else each.quality[0] for each in values)


async def open_flags(firm):
    return list(await firm.trading.metering.flags(OPERATOR, status="open"))[::-1]
