"""Single clients of a node: a VEN that keeps asking, and an operator in the console."""

import contextlib
import http.client
import itertools
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode, urlsplit

from _comparison.processes import TOKEN, BenchmarkFailed

from negawatt import schemas


def connect(url):
    return contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=300))


def send_as_ven(connection, service, body):
    connection.request("POST", f"/OpenADR2/Simple/2.0b/{service}", body, {"Content-Type": "application/xml"})
    reply = connection.getresponse()
    content = reply.read()
    if reply.status != 200 or b"responseCode>200<" not in content:
        raise BenchmarkFailed(f"{service}: HTTP {reply.status}, {content[:1000]}")


@contextlib.contextmanager
def polling(server, ven_ids):
    """Poll as each VEN in turn, 20 times a second. The list that it gives gets each poll's wait."""
    waits, finished = [], threading.Event()

    def poll():
        with connect(server.url) as connection:
            for ven_id in itertools.cycle(ven_ids):
                body, began = schemas.encode(schemas.Poll(ven_id=ven_id)), time.monotonic()
                send_as_ven(connection, "OadrPoll", body)
                waits.append(time.monotonic() - began)
                if finished.wait(0.05):
                    return

    with ThreadPoolExecutor(1) as thread:
        poller = thread.submit(poll)
        try:
            yield waits
        finally:
            finished.set()
        poller.result()


class Operator:
    """Signed in to the console, and holding the API's token."""

    def __init__(self, server):
        self._url, self._cookie = server.ready["api_url"], ""
        account = {"name": "benchmark", "password": "a-password-for-the-benchmark"}
        server.api("/users", account | {"role": "operator"})
        page = self._request("GET", "/sign-in")[1].decode()
        hidden = {name: re.search(rf'name="{name}" value="([^"]+)"', page)[1] for name in ("csrf", "key")}
        if self._request("POST", "/sign-in", urlencode(account | hidden))[0] // 100 != 3:
            raise BenchmarkFailed("the console refused the sign-in")

    def get(self, path):
        """Return the status."""
        return self._request("GET", path)[0]

    def _request(self, method, path, form=None):
        headers = {"Cookie": self._cookie, "Content-Type": "application/x-www-form-urlencoded"}
        if path.startswith(("/api/", "/metrics")):
            headers = {"Authorization": f"Bearer {TOKEN}"}
        with connect(self._url) as connection:
            connection.request(method, path, form, headers)
            reply = connection.getresponse()
            for cookie in reply.headers.get_all("Set-Cookie", ()):
                self._cookie = f"{cookie.partition(';')[0]}; {self._cookie}"
            return reply.status, reply.read()
