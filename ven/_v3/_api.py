"""A VTN's REST API as a VEN calls it: finding its version and its token endpoint, and reading whole lists."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, urlencode

from ...certs import Credentials
from ...schemas import DecodeError, Profile, v3
from ...transport import TransportError
from ...transport._json_client import JsonClient
from .._log import log, sanitize

Json = dict[str, Any]
_T = TypeVar("_T")

_PAGE = 50  # the most that the standard allows
_SMALLEST_CUT = 10  # a VTN may cut its pages shorter than we ask, though surely not shorter than this
_MOST_PAGES = 2000
_USUAL_PATHS = {Profile.V3_1: "/openadr3/3.1.0", Profile.V3_0: "/openadr3/3.0.1"}
_VERSION_IN_PATH = re.compile(r"/(3\.[01])(\.\d+)?$")
UNAVAILABLE = (400, 403, 404, 405, 410, 422, 501)
"""The statuses with which VTNs say that they lack, hide or will not take something."""


class Listing(NamedTuple):
    """A list's objects. It is not whole if there were too many pages to read."""

    documents: list[Json]
    is_whole: bool


@contextlib.contextmanager
def tolerating(*statuses: int) -> Iterator[None]:
    """Go on after a refusal with one of these statuses."""
    try:
        yield
    except TransportError as error:
        if error.status not in statuses:
            raise
        log.debug("going on after %s", error)


class VtnApi:
    """Calls one VTN. Each call raises TransportError. Raises ValueError for a URL that cannot work."""

    def __init__(self, url: str | None, client: JsonClient, profile: Profile | None, *, strict: bool) -> None:
        if not url:
            raise ValueError("give the VTN's URL")
        client.check_url(url)
        self.url = url.rstrip("/")
        self.is_secure = url.lower().startswith("https:")
        self.client_id = client.oauth.client_id if client.oauth else None
        self.profile = profile or Profile.V3_1
        """The version that is spoken, once `discover` has found it out."""
        self.on_reply: Callable[[datetime | None], None] = lambda vtn_time: None
        self._client = client
        self._given_profile = profile
        self._strict = strict
        self._base = self.url
        self._pages: dict[
            str, dict[int, tuple[str, list[Json]]]
        ] = {}  # by query and by `skip`, with the ETag

    def use_credentials(self, credentials: Credentials) -> None:
        self._client.credentials = credentials

    def use_secret(self, client_secret: str) -> None:
        self._client.use_secret(client_secret)

    async def close(self) -> None:
        await self._client.close()

    async def discover(self) -> None:
        """Find the base URL, the version and the token endpoint, as far as they were not given."""
        self._base = await self._find_base()
        named = _VERSION_IN_PATH.search(self._base)
        profile = self._given_profile or (Profile(named[1]) if named else None)
        oauth, advertised = self._client.oauth, None
        if profile is None or (profile is Profile.V3_1 and oauth and not oauth.token_url):
            with tolerating(200, 401, *UNAVAILABLE):  # only 3.1 has this
                server = await self._client.call("GET", f"{self._base}/auth/server", anonymous=True)
                advertised = server.document.get("tokenURL") if isinstance(server.document, dict) else None
        self.profile = profile or (Profile.V3_1 if advertised else Profile.V3_0)
        if oauth and not oauth.token_url:
            is_url = isinstance(advertised, str) and advertised.startswith(("https://", "http://"))
            self._client.token_url = advertised if is_url else f"{self._base}/auth/token"
        self._pages.clear()

    async def _find_base(self) -> str:
        if _VERSION_IN_PATH.search(self.url):
            return self.url
        root = self.url.removesuffix("/openadr3")
        usual = [
            root + path for profile, path in _USUAL_PATHS.items() if self._given_profile in (None, profile)
        ]
        for base in (self.url, *usual):
            with tolerating(200, 404):  # a 200 that is not JSON is some other page
                with tolerating(400, 401, 403):  # it is there, and wants a token
                    await self._client.call("GET", f"{base}/events?limit=1", anonymous=True)
                return base
        raise TransportError(
            f"{self.url} serves no OpenADR 3, nor does {' or '.join(usual)}", retryable=False
        )

    def read(self, kind: type[_T], document: object) -> _T:
        """Read one of the VTN's objects. Raises DecodeError."""
        if not isinstance(document, dict):
            raise DecodeError("must be a JSON object")
        return v3.read(kind, document, self.profile, lenient=not self._strict)

    def read_each(self, kind: type[_T], documents: Sequence[object]) -> list[_T]:
        """Read the objects that can be read, and pass over the rest."""
        found = []
        for document in documents:
            try:
                found.append(self.read(kind, document))
            except DecodeError as error:
                log.warning("passed over a %s that cannot be read: %s", kind.__name__, sanitize(str(error)))
        return found

    async def get(self, collection: str, object_id: str) -> Json | None:
        """Return one object, or None if the VTN does not show it."""
        with tolerating(*UNAVAILABLE):
            document = await self._call("GET", f"{collection}/{quote(object_id, safe='')}")
            return document if isinstance(document, dict) else None
        return None

    async def post(self, collection: str, thing: object) -> Any:
        """Create an object, and return the VTN's copy; None if it was taken but the reply is not JSON."""
        with tolerating(200, 201):
            return await self._call("POST", collection, v3.write(thing, self.profile, request=True))
        return None

    async def delete(self, collection: str, object_id: str) -> None:
        with tolerating(*UNAVAILABLE):
            await self._call("DELETE", f"{collection}/{quote(object_id, safe='')}")

    async def _call(self, method: str, path: str, document: object = None) -> Any:
        reply = await self._client.call(method, f"{self._base}/{path}", document)
        self.on_reply(self._client.peer_time)
        return reply.document

    async def list_all(self, collection: str, **filters: str | Sequence[str]) -> Listing:
        """Read every page of a list. A page that has not changed is not sent again, if the VTN has ETags."""
        query = f"{self._base}/{collection}?{urlencode({**filters, 'limit': _PAGE}, doseq=True)}"
        cached, fresh = self._pages.pop(query, {}), {}
        found: dict[object, Json] = {}
        skip = longest = 0
        try:
            for _ in range(_MOST_PAGES):
                etag, page = await self._read_page(query + f"&skip={skip}" * bool(skip), cached.get(skip))
                if etag:
                    fresh[skip] = etag, page
                known = len(found)
                found |= {_key_of(each): each for each in page}
                skip, longest = skip + len(page), max(longest, len(page))
                if (
                    len(page) < max(longest, _SMALLEST_CUT) or len(found) == known
                ):  # some VTNs disregard `skip`
                    return Listing(list(found.values()), is_whole=True)
            return Listing(list(found.values()), is_whole=False)
        finally:
            if collection == "events":  # at most the last two queries: with targets, and with none
                self._pages = dict([*list(self._pages.items())[-1:], (query, fresh)])

    async def _read_page(
        self, url: str, cached: tuple[str, list[Json]] | None
    ) -> tuple[str | None, list[Json]]:
        reply = await self._client.call("GET", url, etag=cached[0] if cached else None)
        if reply.status != 304 and not isinstance(
            reply.document, list
        ):  # and so no "all is cancelled" either
            cause = f"the reply of {url.partition('?')[0]} is not a list"
            raise TransportError(cause, retryable=False, status=reply.status)
        self.on_reply(self._client.peer_time)
        if reply.status == 304 and cached:
            return cached
        return reply.etag, [each if isinstance(each, dict) else {} for each in reply.document]


def id_of(document: Json) -> str | None:
    """Return an object's ID, which a few VTNs send as a number."""
    found = document.get("id")
    return str(found) if type(found) in (str, int) and found != "" else None


def _key_of(document: Json) -> str:
    return id_of(document) or repr(document)
