"""A VEN to kill: `counting_ven.py NAME SETTINGS`. It hands in numbered readings and prints what happens."""

import asyncio
import json
import sys
from datetime import UTC, datetime, timedelta

from negawatt.schemas import Unit
from negawatt.ven import Credentials, Push, Trace, Ven, XmppAccount

SECOND = timedelta(seconds=1)
ORIGIN = datetime(2020, 1, 1, tzinfo=UTC)


def tell(*news):
    print(json.dumps(news) + "\n", end="", flush=True)  # in one write, as handlers run in threads


async def main(
    name, certs, first, trace, url=None, push_port=None, xmpp_port=None, secret=None, profile=None
):
    login = {"client_id": name, "client_secret": secret, "poll_interval": SECOND} if secret else {}
    ven = Ven(
        url,
        name=name,
        credentials=Credentials.from_directory(certs, name),
        state=f"{name}.db",
        push=push_port and Push(port=push_port),
        xmpp=xmpp_port and XmppAccount(f"{name}@localhost/client", host="127.0.0.1", port=xmpp_port),
        trace=Trace(trace),
        request_timeout=5 * SECOND,
        longest_backoff=SECOND / 2,
        profile=profile,
        **login,
    )
    ven.offer("count", unit=Unit.KWH, every=SECOND)
    ven.on_signal("SIMPLE")(lambda level: tell("signal", level))
    recorded = first - 1

    async def note_acknowledgements():
        while True:
            sent = recorded
            await ven.flush()
            tell("acknowledged", sent)
            await asyncio.sleep(0.05)

    async with ven, asyncio.TaskGroup() as tasks:
        tasks.create_task(note_acknowledgements())
        while True:
            ven.record("count", {ORIGIN + (recorded + 1) * SECOND: recorded + 1})
            tell("recorded", recorded := recorded + 1)
            await asyncio.sleep(0.05)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], **json.loads(sys.argv[2])))
