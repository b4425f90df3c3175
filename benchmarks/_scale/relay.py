"""A relay on loopback that delays each request to PostgreSQL, and counts round trips.

    python relay.py PORT SECONDS

Each line on standard input is answered with the round trips so far.
"""

import asyncio
import json
import selectors
import sys


async def serve(port, delay):
    loop, trips = asyncio.get_running_loop(), 0

    async def connect(from_client, to_client):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", port)
        is_answered = True

        async def pass_requests():
            nonlocal trips, is_answered
            while data := await from_client.read(1 << 20):
                trips, is_answered = trips + is_answered, False
                loop.call_later(delay, to_server.write, data)
            loop.call_later(delay, to_server.close)

        async def pass_replies():
            nonlocal is_answered
            while data := await from_server.read(1 << 20):
                is_answered = True
                to_client.write(data)
            to_client.close()

        await asyncio.gather(pass_requests(), pass_replies(), return_exceptions=True)

    server = await asyncio.start_server(connect, "127.0.0.1", 0)
    print(json.dumps({"url": f"127.0.0.1:{server.sockets[0].getsockname()[1]}"}), flush=True)
    while await asyncio.to_thread(sys.stdin.readline):
        print(json.dumps({"trips": trips}), flush=True)


if __name__ == "__main__":
    # epoll would round each delay up to a whole millisecond.
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        runner.run(serve(int(sys.argv[1]), float(sys.argv[2])))
