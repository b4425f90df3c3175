"""oBIX over HTTP: GET reads an object, PUT writes it, and POST invokes an operation."""

import base64
import os
import ssl
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urljoin, urlsplit

import aiohttp
from lxml import etree
from pydantic import field_validator, model_validator

from .._interfaces import DeviceError
from ._journal import Journal
from ._points import Point, PointTable, Positive, Table

_NAMESPACE = "http://obix.org/ns/schema/1.0"
_LARGEST_REPLY = 1 << 20
_BAD_STATUSES = ("disabled", "fault", "down")


class ObixLinkTable(Table):
    protocol: Literal["obix"]
    url: str
    username: str | None = None
    password_env: str | None = None
    ca: str | None = None
    timeout_seconds: Positive = 3.0

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("must be an http or https URL, such as 'https://station.example/obix/'")
        if parts.username:
            raise ValueError("must not hold credentials; use username and password_env")
        return url if url.endswith("/") else url + "/"

    @field_validator("password_env")
    @classmethod
    def _is_set(cls, name: str) -> str:
        if name not in os.environ:
            raise ValueError(f"the environment variable {name} is not set")
        return name


class ObixPointTable(PointTable):
    href: str
    type: Literal["real", "int", "bool"] = "real"
    release: float | Literal["null"] | None = None
    release_href: str | None = None

    @model_validator(mode="after")
    def _has_one_way_to_release(self) -> Self:
        if self.release is not None and self.release_href is not None:
            raise ValueError("give release or release_href, not both")
        return self


class ObixLink:
    def __init__(self, table: ObixLinkTable, folder: Path) -> None:
        self.url = table.url
        self._timeout = aiohttp.ClientTimeout(total=table.timeout_seconds)
        self._headers = {"Accept": "text/xml", "Content-Type": "text/xml"}
        if table.username is not None:
            secret = f"{table.username}:{os.environ[table.password_env] if table.password_env else ''}"
            self._headers["Authorization"] = "Basic " + base64.b64encode(secret.encode()).decode()
        self._tls: ssl.SSLContext | bool = True
        if table.ca is not None:
            try:
                self._tls = ssl.create_default_context(cafile=folder / table.ca)
            except OSError as error:
                raise ValueError(f"ca: cannot load {folder / table.ca}: {error.strerror}") from None
        self._session: aiohttp.ClientSession | None = None

    def resolve(self, base: str, href: str) -> str:
        url = urljoin(base, href)
        if urlsplit(url)[:2] != urlsplit(self.url)[:2]:  # the password is for this server alone
            raise ValueError(f"{href!r} leads away from {self.url}")
        return url

    async def ask(self, method: str, url: str, body: etree._Element | None = None) -> etree._Element:
        self._session = self._session or aiohttp.ClientSession(timeout=self._timeout, headers=self._headers)
        data = None if body is None else etree.tostring(body)
        text = b""
        try:
            async with self._session.request(
                method, url, data=data, ssl=self._tls, allow_redirects=False
            ) as reply:
                if reply.status != 200:
                    raise DeviceError(f"{method} {url}: HTTP {reply.status}")
                async for chunk in reply.content.iter_any():
                    if len(text := text + chunk) > _LARGEST_REPLY:
                        raise DeviceError(f"{method} {url}: the reply is over {_LARGEST_REPLY} bytes")
            root = etree.fromstring(text, etree.XMLParser(resolve_entities=False, no_network=True))
        except TimeoutError:
            raise DeviceError(f"{method} {url}: no answer") from None
        except (aiohttp.ClientError, etree.XMLSyntaxError) as error:
            raise DeviceError(f"{method} {url}: {error}") from None
        if etree.QName(root).localname == "err":  # a refusal comes with HTTP 200
            raise DeviceError(f"{method} {url}: {root.get('is', 'error')!r}, {root.get('display', '')!r}")
        return root

    async def close(self) -> None:
        if (session := self._session) is not None:
            self._session = None
            await session.close()


class ObixPoint(Point):
    """A real, int or bool. It is written by its `writePoint` operation if it has one, and else by PUT."""

    def __init__(self, link: ObixLink, table: ObixPointTable, journal: Journal) -> None:
        fixed = None if isinstance(table.release, str) else table.release
        super().__init__(link.resolve(link.url, table.href), link, table, journal, fixed)
        self.whole_numbers = table.type != "real"
        self._link, self._type = link, table.type
        self._releases_by_null = table.release == "null"
        self._release_url = link.resolve(link.url, table.release_href) if table.release_href else None

    async def release(self) -> None:
        if self._release_url is not None:
            await self._link.ask("POST", self._release_url, _element("obj", {"null": "true"}))
        elif self._releases_by_null:
            await self._send({"null": "true"})
        else:
            await super().release()

    def restores(self) -> bool:
        return super().restores() and not self._releases_by_null and self._release_url is None

    async def _read(self) -> float:
        point = await self._link.ask("GET", self.key)
        if (status := point.get("status")) in _BAD_STATUSES:
            raise DeviceError(f"{self.key} has the status {status}")
        text = "null" if point.get("null") == "true" else point.get("val", "")
        try:
            return float({"true": "1", "false": "0"}.get(text, text))
        except ValueError:
            raise DeviceError(f"{self.key} holds no number but {text[:40]!r}") from None

    async def _write(self, raw: float) -> None:
        text = {"real": f"{raw:.12g}", "int": str(round(raw)), "bool": "true" if raw else "false"}[self._type]
        await self._send({"val": text})

    async def _send(self, facets: dict[str, str]) -> None:
        point = await self._link.ask("GET", self.key)
        operation = point.find("{*}op[@name='writePoint']")
        if operation is None:
            await self._link.ask("PUT", self.key, _element(self._type, facets))
            return
        argument = _element("obj", {"is": "obix:WritePointIn"})
        argument.append(_element(self._type, {"name": "value", **facets}))
        # Only the path is taken, since a station may know itself by another name.
        base = urljoin(self.key, urlsplit(point.get("href", "")).path)
        try:
            url = self._link.resolve(base, operation.get("href", "writePoint"))
        except ValueError as error:
            raise DeviceError(f"writePoint of {self.key}: {error}") from None
        await self._link.ask("POST", url, argument)


def _element(name: str, facets: dict[str, str]) -> etree._Element:
    return etree.Element(f"{{{_NAMESPACE}}}{name}", facets, nsmap={None: _NAMESPACE})
