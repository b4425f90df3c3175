"""oBIX over HTTP: GET reads an object, PUT writes it, and POST invokes an operation."""

import base64
import os
import ssl
from typing import Annotated, Literal, Self
from urllib.parse import urljoin, urlsplit

import aiohttp
from lxml import etree
from pydantic import Field, field_validator, model_validator

from .._interfaces import DeviceError
from ._journal import Journal
from ._points import DeviceProtocol, EnvironmentVariable, LinkContext, Point, PointTable, Positive, Table

_NAMESPACE = "http://obix.org/ns/schema/1.0"
_LARGEST_REPLY = 1 << 20
_BAD_STATUSES = ("disabled", "fault", "down")
_NIAGARA_LEVELS_ABOVE_OURS = ("in1", "in2", "in3", "in4", "in5", "in7")  # 6 is for minimum on and off times


class ObixLinkTable(Table):
    protocol: Literal["obix"]
    url: str
    username: str | None = None
    password_env: EnvironmentVariable | None = None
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


class ObixPointTable(PointTable):
    href: str
    type: Literal["real", "int", "bool"] = "real"
    release: float | Literal["null"] | None = None
    release_href: str | None = None
    override_seconds: Annotated[int, Field(ge=10, le=86400)] = 900

    @model_validator(mode="after")
    def _has_one_way_to_release(self) -> Self:
        if self.release is not None and self.release_href is not None:
            raise ValueError("give release or release_href, not both")
        return self


class ObixLink:
    def __init__(self, table: ObixLinkTable, context: LinkContext) -> None:
        self.url = table.url
        self._timeout = aiohttp.ClientTimeout(total=table.timeout_seconds)
        self._headers = {"Accept": "text/xml", "Content-Type": "text/xml"}
        if table.username is not None:
            secret = f"{table.username}:{os.environ[table.password_env] if table.password_env else ''}"
            self._headers["Authorization"] = "Basic " + base64.b64encode(secret.encode()).decode()
        self._tls: ssl.SSLContext | bool = True if table.ca is None else context.tls_context(table.ca)
        self._session: aiohttp.ClientSession | None = None

    def resolve(self, base: str, href: str) -> str:
        url = urljoin(base, href)
        if urlsplit(url)[:2] != urlsplit(self.url)[:2]:  # the password is for this server alone
            raise ValueError(f"href {href!r} is not on the link's server, {self.url}")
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
    """A real, int or bool. It is written by `writePoint`, by Niagara's timed override, or else by PUT.

    Niagara's `set` is never used: it would change the point's default for good.
    """

    def __init__(self, link: ObixLink, table: ObixPointTable, journal: Journal) -> None:
        fixed = None if isinstance(table.release, str) else table.release
        super().__init__(link.resolve(link.url, table.href), link, table, journal, fixed)
        self.whole_numbers = table.type != "real"
        self._link, self._type, self._url = link, table.type, self.key
        self._override_s = table.override_seconds
        self._releases_by_null = table.release == "null"
        self._release_url = link.resolve(link.url, table.release_href) if table.release_href else None

    def check_step(self, step_s: float) -> None:
        if self._override_s < 3 * step_s:
            raise ValueError("override_seconds must be at least three times site.every_seconds")

    async def write(self, value: float) -> None:
        if _is_niagara(point := await self._get()):
            await self._override(point, self._to_raw(value))
        else:
            await super().write(value)

    async def release(self) -> None:
        try:
            point = await self._get()
        except DeviceError:
            if self._release_url is None:
                raise
            point = _element("obj", {})  # the operation may work all the same
        if self._release_url is None and not _is_niagara(point):
            await (self._send({"null": "true"}) if self._releases_by_null else super().release())
            return
        if not _has_permanent_override(point):  # that is an operator's, and `auto` would end it
            url = self._release_url or self._operation_url(point, "auto")
            await self._link.ask("POST", url, _element("obj", {"null": "true"}))
        if self._journal.original(self.key) is not None:
            self._journal.forget(self.key)

    async def is_overridden(self) -> bool:
        point = await self._get()
        outranked = any(_is_set(point, level) for level in _NIAGARA_LEVELS_ABOVE_OURS)
        return _is_niagara(point) and (outranked or _has_permanent_override(point))

    def restores(self) -> bool:
        return super().restores() and not self._releases_by_null and self._release_url is None

    async def _get(self) -> etree._Element:
        point = await self._link.ask("GET", self._url)
        if etree.QName(point).localname == "op" and self._url == self.key:  # the href ends in set/, say
            self._url = self.key.rstrip("/").rpartition("/")[0] + "/"
            point = await self._link.ask("GET", self._url)
        return point

    async def _read(self) -> float:
        point = await self._get()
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
        point = await self._get()
        if _is_niagara(point):
            return  # only a value for a release comes here, and `auto` needs none
        if _operation(point, "writePoint") is None:
            await self._link.ask("PUT", self._url, _element(self._type, facets))
            return
        argument = _element("obj", {"is": "obix:WritePointIn"})
        argument.append(_element(self._type, {"name": "value", **facets}))
        await self._link.ask("POST", self._operation_url(point, "writePoint"), argument)

    async def _override(self, point: etree._Element, raw: float) -> None:
        if _operation(point, "override") is not None:
            name, argument = "override", _element("obj", {"is": "/obix/def/control:NumericOverride"})
            argument.append(_element("real", {"name": "value", "val": f"{raw:.12g}"}))
        else:  # a BooleanWritable has an operation for each of its values
            name, argument = (
                "active" if raw else "inactive",
                _element("obj", {"is": "/obix/def/control:Override"}),
            )
        argument.append(_element("reltime", {"name": "duration", "val": f"PT{self._override_s}S"}))
        await self._link.ask("POST", self._operation_url(point, name), argument)
        self.timer_s = self._override_s

    def _operation_url(self, point: etree._Element, name: str) -> str:
        if (operation := _operation(point, name)) is None:
            raise DeviceError(f"{self.key} offers no operation {name}; check the user's rights")
        # Only the path is taken, since a station may know itself by another name.
        base = urljoin(self._url, urlsplit(point.get("href", "")).path)
        if _is_niagara(point):
            base = base.removesuffix("/") + "/"
        try:
            return self._link.resolve(base, operation.get("href", name))
        except ValueError as error:
            raise DeviceError(f"{name} of {self.key}: {error}") from None


def _operation(point: etree._Element, name: str) -> etree._Element | None:
    return point.find(f"{{*}}op[@name='{name}']")


def _is_niagara(point: etree._Element) -> bool:
    return (
        _operation(point, "auto") is not None
        and _operation(point, "writePoint") is None
        and any(_operation(point, name) is not None for name in ("override", "active", "inactive"))
    )


def _is_set(point: etree._Element, name: str) -> bool | None:
    """Whether a child has a value; None if there is no such child."""
    child = point.find(f"*[@name='{name}']")
    return None if child is None else child.get("null") != "true"


def _has_permanent_override(point: etree._Element) -> bool:
    return bool(_is_set(point, "in8")) and _is_set(point, "overrideExpiration") is False


def _element(name: str, facets: dict[str, str]) -> etree._Element:
    return etree.Element(f"{{{_NAMESPACE}}}{name}", facets, nsmap={None: _NAMESPACE})


OBIX = DeviceProtocol(ObixLinkTable, ObixLink, ObixPointTable, ObixPoint)
