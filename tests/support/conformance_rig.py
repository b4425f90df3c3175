"""The conformance suite against our own VTN and VEN on a simulated clock, with a rewriting proxy between.

A fault is a list of rewrites, made by `sends` and `hears`: what the peer seems to say, and what it is told.
"""

import asyncio
import contextlib
import copy
import functools
import math
import ssl
import tempfile
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import pki
from aiohttp import web
from blank_database import write_blank_database
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from lxml import etree

from negawatt.cli._conformance_ven import ReferenceVenDriver
from negawatt.cli._conformance_vtn import OperatorApiDriver
from negawatt.conformance import Settings, judge_ven, judge_vtn
from negawatt.conformance._xml import NAMESPACES, Node
from negawatt.schemas import Unit
from negawatt.vtn import AddressPolicy, OperatorApi, SimulatedClock, Vtn

SECOND = timedelta(seconds=1)
PROGRAM = "http://example.com/program"
_MEMORY = Path("/dev/shm")  # spares some 150 databases their flushes
_DECLARATIONS = " ".join(f'xmlns:{prefix}="{uri}"' for prefix, uri in NAMESPACES.items())
_RESPONSE = (
    f'<oadr:oadrPayload {_DECLARATIONS}><oadr:oadrSignedObject><oadr:oadrResponse ei:schemaVersion="2.0b">'
    "<ei:eiResponse><ei:responseCode>200</ei:responseCode><pyld:requestID/></ei:eiResponse>"
    "</oadr:oadrResponse></oadr:oadrSignedObject></oadr:oadrPayload>"
).encode()


class Doc:
    """A message on its way. Paths are local names, searched at any depth; edits apply to every match."""

    def __init__(self, raw, *, path=None, kind="application/xml", status=200, request=None):
        self.root = etree.fromstring(raw) if raw.lstrip().startswith(b"<") else None
        self.original = raw
        self.path, self.kind, self.status, self.request = path, kind, status, request
        self.lost, self.chunked = False, None

    @property
    def raw(self):
        return self.original if self.root is None else etree.tostring(self.root)

    @property
    def body(self):
        return next(iter(self.all("oadrSignedObject/*")), self.root)

    @property
    def name(self):
        return "" if self.root is None else etree.QName(self.body).localname

    def all(self, path):
        return [] if self.root is None else [each.element for each in Node(self.root).all(f".//{path}")]

    def text(self, path):
        return next((each.text or "" for each in self.all(path)), "")

    def holds(self, text):
        return text.encode() in self.raw


def _fragment(xml):
    return list(etree.fromstring(f"<x {_DECLARATIONS}>{xml}</x>"))


def put(path, value, at=slice(None)):
    def edit(doc):
        for each in doc.all(path)[at]:
            each.text = str(value(each.text) if callable(value) else value)

    return edit


def drop(path, at=slice(None)):
    def edit(doc):
        for each in doc.all(path)[at]:
            each.getparent().remove(each)

    return edit


def add(path, xml, at=slice(None)):
    def edit(doc):
        for each in doc.all(path)[at]:
            each.extend(_fragment(xml))

    return edit


def double(path):
    def edit(doc):
        for each in doc.all(path):
            each.addnext(copy.deepcopy(each))

    return edit


def rename(name):
    def edit(doc):
        doc.body.tag = f"{{{NAMESPACES['oadr']}}}{name}"

    return edit


def code(number):
    return put("eiResponse/responseCode", number)


def http(**parts):
    """A reply's `status`, a request's `path` or `chunked`, or the `kind` of content of either."""
    return lambda doc: vars(doc).update(parts)


def lose(doc):
    """A lost request gets a plain oadrResponse, and a lost reply becomes one."""
    doc.lost = True


def tls(protocol, *identities, suites=None, verify=True):
    """A context for the proxy. An identity has the files `cert` and `key`; `suites` means TLS 1.2."""
    context = ssl.SSLContext(protocol)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED if verify else ssl.CERT_NONE
    context.set_ciphers(f"@SECLEVEL=1:{suites or 'ALL'}")
    if suites:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.load_verify_locations(pki.authority().ca)
    for each in identities:
        context.load_cert_chain(each.cert, each.key)
    return context


@functools.cache
def weak_identity():
    """From the trusted CA, for an RSA key of 1,024 bits."""
    folder, model = pki.directory(), pki.vtn().certificate
    key = rsa.generate_private_key(65537, 1024)
    certificate = x509.CertificateBuilder(
        model.issuer,
        model.subject,
        key.public_key(),
        x509.random_serial_number(),
        model.not_valid_before_utc,
        model.not_valid_after_utc,
        list(model.extensions),
    ).sign(serialization.load_pem_private_key((folder / "ca.key").read_bytes(), None), hashes.SHA256())
    files = SimpleNamespace(cert=folder / "weak.pem", key=folder / "weak.key")
    pem = serialization.Encoding.PEM
    files.cert.write_bytes(certificate.public_bytes(pem))
    files.key.write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return files


def shift(seconds):
    def later(text):
        return (datetime.fromisoformat(text) + seconds * SECOND).isoformat().replace("+00:00", "Z")

    return later


@dataclass
class Rewrite:
    from_peer: bool
    name: str
    edits: tuple
    when: object
    skip: int
    times: float
    seen: int = field(default=0, init=False)

    def apply(self, doc, from_peer):
        if from_peer == self.from_peer and self.name in ("*", doc.name) and self.when(doc):
            self.seen += 1
            for edit in self.edits if self.skip < self.seen <= self.skip + self.times else ():
                edit(doc)


def _rewrite(from_peer, name, *edits, when=None, holding="", asked="", skip=0, times=math.inf):
    """`holding` is text in the message, and `asked` in its request. `skip` lets the first few through."""

    def fits(doc):
        in_request = not asked or (doc.request and doc.request.holds(asked))
        return doc.holds(holding) and in_request and (when is None or when(doc))

    return [Rewrite(from_peer, name, edits, fits, skip, times)]


sends, hears = functools.partial(_rewrite, True), functools.partial(_rewrite, False)


@contextlib.asynccontextmanager
async def proxy(target, fault, *, peer_is_client, listen_tls=None, connect_tls=True):
    fault = [copy.copy(each) for each in fault]

    async def serve(incoming):
        request = Doc(await incoming.read(), path=incoming.raw_path, kind=incoming.headers["Content-Type"])
        for rewrite in fault:
            rewrite.apply(request, peer_is_client)
        reply = Doc(_RESPONSE, request=request)
        if not request.lost:
            url = target + request.path
            options = {
                "headers": {"Content-Type": request.kind},
                "chunked": request.chunked,
                "ssl": connect_tls,
            }
            try:
                async with client.post(url, data=request.raw, **options) as answer:
                    reply = Doc(await answer.read(), status=answer.status, request=request)
            except aiohttp.ClientError:
                return web.Response(status=503)
        for rewrite in fault:
            rewrite.apply(reply, not peer_is_client)
        body = _RESPONSE if reply.lost else reply.raw
        return web.Response(body=body, status=reply.status, content_type=reply.kind)

    runner = web.ServerRunner(web.Server(serve, access_log=None), shutdown_timeout=0.1)
    await runner.setup()
    async with aiohttp.ClientSession() as client:
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=listen_tls).start()
        try:
            yield f"http{'s' if listen_tls else ''}://127.0.0.1:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()


def new_clock(ahead=timedelta()):
    """Certificates and signatures go by the real time, so it starts there."""
    return SimulatedClock(datetime.now(UTC).replace(microsecond=0) + ahead, patience=60 * SECOND)


async def finish(clock, work):
    task = clock.spawn(work)
    while not task.done():
        await clock.advance(SECOND / 2)
    return task.result()


async def _feeder(ven_id):
    return 800.0


@contextlib.asynccontextmanager
async def our_vtn(clock=None, **options):
    usual = {"open_enrollment": True, "push_to": AddressPolicy(allow=["127.0.0.1"]), "clock": clock}
    usual["insecure_http"] = "credentials" not in options
    with tempfile.TemporaryDirectory(dir=_MEMORY if _MEMORY.is_dir() else None) as folder:
        await write_blank_database(db := Path(folder, "vtn.db"))
        vtn = Vtn(db, **usual | options)
        vtn.report("feeder", unit=Unit.KW, every=SECOND)(_feeder)
        async with vtn:
            yield vtn


class _Operator(OperatorApiDriver):
    """Builds the API only if a case acts through it, since that takes longer than most cases."""

    def __init__(self, vtn, stack):
        self.vtn, self.stack, self.api = vtn, stack, None

    async def start(self, address):
        pass

    async def stop(self):
        if self.api:
            await super().stop()

    async def _call(self, *request):
        if self.api is None:
            self.api = await self.stack.enter_async_context(OperatorApi(self.vtn, token="token", port=0))
            super().__init__(self.api.url, "token", 60 * SECOND)
            await super().start(self.vtn.url)
        return await super()._call(*request)


def settings_for(**fields):
    """The timeout also bounds real exchanges, so it is long enough for a busy machine."""
    usual = {"insecure_http": "credentials" not in fields, "wait": 20 * SECOND, "timeout": 10 * SECOND}
    return Settings(**usual | fields)


async def run_on_vtn(fault=(), *, vtn=None, driven=True, address=None, listen_tls=None, **fields):
    clock = new_clock()
    async with our_vtn(clock, **vtn or {}) as server, contextlib.AsyncExitStack() as stack:
        address = address or server.url
        async with asyncio.timeout(60):
            while "xmpp" in fields and not getattr(server._leader_tasks.link, "connected", False):
                await asyncio.sleep(0.01)
        if fault or listen_tls:
            address = await stack.enter_async_context(
                proxy(address, fault, peer_is_client=False, listen_tls=listen_tls)
            )
        driver = _Operator(server, stack) if driven else None
        return await finish(clock, judge_vtn(address, settings_for(**fields), driver=driver, clock=clock))


class _Ven(ReferenceVenDriver):
    fault, connect_tls = (), None

    async def start(self, address):
        self.stack = contextlib.AsyncExitStack()
        if self.fault or self.connect_tls:
            address = await self.stack.enter_async_context(
                proxy(address, self.fault, peer_is_client=True, connect_tls=self.connect_tls or True)
            )
        await super().start(address)

    async def stop(self):
        await super().stop()
        await self.stack.aclose()


async def run_on_ven(fault=(), *, ven=None, certs=None, connect_tls=None, **fields):
    clock, settings = new_clock(), settings_for(**{"market_context": PROGRAM} | fields)
    if certs:
        pki.ven("ven")
    options = {"clock": clock, "seed": 1} | ({"insecure_http": True} if connect_tls else {}) | (ven or {})
    driver = _Ven.for_run(settings, certs, **options)
    driver.fault, driver.connect_tls = fault, connect_tls
    return await finish(clock, judge_ven(settings, driver=driver, clock=clock))


def case(results, case_id):
    [found] = [each for each in results.cases if each.id == case_id]
    return found


def troubles(results):
    return {each.id: each.detail for each in results.cases if each.status in ("fail", "warn")}
