"""Drives toadr3 as a VEN. It runs in that package's environment."""

import asyncio
import json
import sys

import toadr3
from toadr3.models import Report

given = json.loads(sys.argv[1])


async def main():
    oauth = toadr3.OAuthConfig(
        token_url=given["base"] + "/auth/token",
        grant_type="client_credentials",
        claims={"scope": "read_all write_reports"},
        **given["ven"],
    )
    async with toadr3.ToadrClient(vtn_url=given["base"], oauth_config=oauth) as client:
        events = await client.get_events()
        named = await client.get_events(target_type="VEN_NAME", target_values=["site"], skip=0, limit=50)
        assert [event.event_name for event in named] == ["order"]
        await client.post_report(Report.model_validate(given["report"]))
    print(json.dumps([event.event_name for event in events]))


asyncio.run(main())
