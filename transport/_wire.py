"""Bytes to messages and back, under one party's settings. Everything sent or received passes through here."""

import asyncio
import contextlib
import dataclasses
import functools
import hashlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

from cryptography import x509
from lxml import etree

from .. import schemas
from ..certs import (
    CertificateError,
    Credentials,
    SignatureError,
    Signer,
    Verified,
    Verifier,
    common_name,
    fingerprint,
    names_host,
)
from ..certs._known_signatures import KnownSignatures, VerifiedBytes
from ..schemas import DecodeError, LimitError, Message, Profile, Quirk, Response, XmlLimits
from ._compression import decompress
from ._content_types import PLAIN_XML, BodyFormat
from ._errors import Refusal
from ._limits import CpuBudget, Limits
from ._nonces import MemoryNonces, NonceStore
from ._peer import Peer
from ._prefixes import with_fixed_prefixes
from ._shapes import Decoded, ResponseWriter, Shapes
from ._trace import Trace
from ._trust import TrustCache

_log = logging.getLogger("negawatt.transport")

_MOST_REMEMBERED = 100_000
_ENVELOPE = "{http://openadr.org/oadr-2.0b/2012/07}oadrPayload"
# A body is large, and is read off the event loop, if it has more bytes or more tags than this.
_LARGE_BYTES = 128 * 1024
_LARGE_TAGS = 4000
# A poll or an answer is never worth timing, and nor is a message that took less than this to read.
_FREE_BYTES = 2048
_FREE_CPU_SECONDS = 0.002
_NO_LIMITS = XmlLimits(max_depth=256)
_HARMLESS_QUIRKS = frozenset([Quirk.CONTENT_TYPE, Quirk.BARE_PAYLOAD])


@dataclasses.dataclass(slots=True)
class _Incoming:
    """One received message, filled in as it is read."""

    xml: bytes
    coding: str
    charset: str | None
    peer: Peer
    quirks: list[Quirk]
    nonce: tuple[str, datetime] | None = None
    verified_xml: bytes | None = None
    """What the signature covers, if that was checked without parsing."""

    def note_form(self, profile: Profile, bare: bool) -> None:
        if bare:
            self.quirks.append(Quirk.BARE_PAYLOAD)
        if profile is not self.peer.profile or bare != self.peer.bare:
            self.peer = dataclasses.replace(self.peer, profile=profile, bare=bare)

    def unless_repaired(self, message: Message) -> Decoded | None:
        """Return the message if it was valid 2.0b as it came. A repair may depend on the values in it."""
        is_repaired = not _HARMLESS_QUIRKS.issuperset(self.quirks) or message.invalid_parts
        return None if is_repaired or self.peer.profile is not Profile.B else Decoded(message, self.peer.bare)


class Wire:
    """Decodes, encodes, signs, verifies and traces one party's messages.

    `strict` refuses peers' quirks; otherwise each is logged once per peer. With `partial`, and unless
    `strict`, a message is handed on without its invalid events, answers, reports or report requests, which
    its `invalid_parts` names. `sign` and `verify` are independent of each other and of TLS, and raise
    ValueError without `credentials`. Nodes share what they have seen in `nonces`.
    """

    def __init__(
        self,
        credentials: Credentials | None = None,
        *,
        strict: bool = False,
        sign: bool = False,
        verify: bool = False,
        limits: Limits | None = None,
        trace: Trace | None = None,
        nonces: NonceStore | None = None,
        replay_window: timedelta = timedelta(minutes=5),
        allow_sha1: bool = False,
        partial: bool = False,
    ) -> None:
        if sign and credentials is None:
            raise ValueError("signing needs credentials: a certificate and its key")
        if verify and (credentials is None or credentials.ca is None):
            raise ValueError("verifying signatures needs credentials with the signers' CA")
        self.limits = limits or Limits()
        self.trace = trace
        """Assign it to start or stop tracing while running."""
        self.strict = strict
        """Whether peers' quirks are refused."""
        self._partial = partial and not strict
        self._sign = sign
        self._verifier = Verifier(window=replay_window, allow_sha1=allow_sha1) if verify else None
        self._known_signatures = KnownSignatures(self._verifier) if self._verifier else None
        self._nonces = MemoryNonces() if nonces is None else nonces
        self._xml_limits = XmlLimits(
            max_bytes=self.limits.body_bytes, max_depth=self.limits.depth, max_elements=self.limits.items
        )
        self._quirks_logged: set[int] = set()
        self._trust_cache = TrustCache()
        self._cpu_budget = CpuBudget()
        self._shapes = Shapes()
        self._responses = ResponseWriter()
        self._large_reader: ThreadPoolExecutor | None = None
        self.credentials = credentials

    @property
    def credentials(self) -> Credentials | None:
        """The credentials that sign, and whose CAs judge signers. Assign new ones to renew them."""
        return self._credentials

    @credentials.setter
    def credentials(self, credentials: Credentials | None) -> None:
        if credentials is None and (self._sign or self._verifier):
            raise ValueError("signing and verifying need credentials")
        self._credentials = credentials
        self._signer = Signer(credentials) if credentials and self._sign else None
        alternate = credentials.alternate if credentials and credentials.has_separate_roots else None
        self._alternate_signer = Signer(alternate) if alternate and self._sign else None

    def write(
        self, message: Message, peer: Peer, *, answering: Message | None = None, as_alternate: bool = False
    ) -> bytes:
        """Return the bytes to send to `peer`, in its profile. Call it for each retry, for a fresh signature.

        Where the credentials have separate roots, the alternate signs if `as_alternate`, or if the peer's
        certificate is of its kind. Raises EncodeError for a message that is not valid.
        """
        signer = self._signer
        envelope = signer is not None or not peer.bare
        if type(message) is Response and envelope and peer.profile is Profile.B:
            xml = self._responses.write(message)
        else:
            xml = schemas.encode(message, profile=peer.profile, envelope=envelope)
        if signer is not None and peer.profile is Profile.B:
            if peer.jid is not None:
                xml = etree.tostring(with_fixed_prefixes(etree.fromstring(xml)))
            if self._alternate_signer and (as_alternate or self._has_other_kind_of_key(peer)):
                signer = self._alternate_signer
            xml = signer.sign(xml)
        if (trace := self._active_trace()) is not None:
            trace.record("sent", xml, peer, _ven_id(answering, message))
        return xml

    async def read(
        self, xml: bytes, peer: Peer, *, answering: Message | None = None, body_format: BodyFormat = PLAIN_XML
    ) -> tuple[Message, Peer]:
        """Return the message, and `peer` with what the message proves of it. `body_format` is set by HTTP.

        Raises Refusal: 403 for a bad signature, 406 for an invalid message, 413 for one beyond the limits,
        and 503 for a request of a peer whose messages have taken too much CPU time.
        """
        quirks = [Quirk.CONTENT_TYPE] if body_format.has_other_type and not self.strict else []
        incoming = _Incoming(xml, body_format.coding, body_format.charset, peer, quirks)
        uses_shapes = answering is None and not incoming.coding and len(xml) <= self.limits.body_bytes
        signatures, plain = self._known_signatures, xml
        has_usual_form = uses_shapes and peer.jid is None and incoming.charset in (None, "utf-8")
        try:
            if signatures is not None:
                verified = signatures.verify(xml, peer.certificate) if has_usual_form else None
                uses_shapes = verified is not None  # a shape never sees what is not yet verified
                if verified is not None:
                    self._check_signer(verified, incoming)
                    plain = incoming.verified_xml = verified.payload
            if uses_shapes and (known := self._shapes.read(plain, incoming.charset)):
                message = known.message
                incoming.note_form(Profile.B, known.is_bare)
            else:
                if len(xml) <= _FREE_BYTES and not incoming.coding:
                    message = self._decode(incoming)
                else:
                    message = await self._decode_within_budget(incoming, is_request=answering is None)
                if uses_shapes and (decoded := incoming.unless_repaired(message)):
                    self._shapes.learn(
                        plain,
                        incoming.charset,
                        decoded,
                        functools.partial(self._try_decode, incoming.charset),
                    )
                elif signatures and has_usual_form and not uses_shapes and Quirk.CHARSET not in quirks:
                    signatures.learn(xml, functools.partial(schemas.parse, limits=self._xml_limits))
            if incoming.nonce is not None:
                await self._claim_nonce(*incoming.nonce)
        except Refusal as refusal:
            if self.trace is not None and not incoming.coding and refusal.status != 503:
                shown = incoming.xml[: self.limits.body_bytes]
                self.trace.record("received", shown, incoming.peer, _ven_id(answering), refusal.reason)
            raise
        peer = incoming.peer
        for quirk in quirks:
            self._log_quirk(quirk, peer, _ven_id(answering, message))
        if (trace := self._active_trace()) is not None:
            trace.record("received", incoming.xml, peer, _ven_id(answering, message))
        return message, peer

    def _has_other_kind_of_key(self, peer: Peer) -> bool:
        assert self._credentials is not None
        ours = self._credentials.certificate.public_key_algorithm_oid
        return peer.certificate is not None and peer.certificate.public_key_algorithm_oid != ours

    def _active_trace(self) -> Trace | None:
        """Return the trace, unless it says that it is idle, as a VTN's does while no VEN is traced."""
        return None if getattr(self.trace, "is_idle", False) else self.trace

    def _try_decode(self, charset: str | None, xml: bytes) -> Decoded | None:
        incoming = _Incoming(xml, "", charset, Peer(), [], verified_xml=xml if self._verifier else None)
        try:
            return incoming.unless_repaired(self._decode(incoming))
        except Refusal:
            return None

    async def _decode_within_budget(self, incoming: _Incoming, *, is_request: bool) -> Message:
        peer = incoming.peer
        identity = peer.fingerprint or peer.jid
        is_limited = is_request and self.limits.rate > 0
        if incoming.coding:
            with contextlib.suppress(Refusal):  # it is large or damaged, which the full attempt tells apart
                most = min(_LARGE_BYTES, self.limits.body_bytes)
                incoming.xml, incoming.coding = decompress(incoming.xml, incoming.coding, most), ""
        xml = incoming.xml
        if not incoming.coding and len(xml) <= _LARGE_BYTES and xml.count(b"<") <= _LARGE_TAGS:
            # A whole fleet may share an address, so an address is charged for large bodies only.
            return self._decode_and_charge(
                incoming, identity if is_limited and len(xml) > _FREE_BYTES else None
            )
        account = (identity or peer.address) if is_limited else None
        self._check_budget(account)
        if self._large_reader is None:  # one thread, so that only one large tree is in memory at a time
            self._large_reader = ThreadPoolExecutor(1, "negawatt-xml")
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._large_reader, self._decode_and_charge, incoming, account)

    def _check_budget(self, account: str | None) -> None:
        if account is not None and (wait := self._cpu_budget.wait(account)):
            reason = "this peer's messages have taken too much time to read; slow down"
            raise Refusal(503, reason, retry_after=timedelta(seconds=wait))

    def _decode_and_charge(self, incoming: _Incoming, account: str | None) -> Message:
        if account is None:
            return self._decode(incoming)
        self._check_budget(account)
        began = time.thread_time()
        try:
            return self._decode(incoming)
        finally:
            if (spent := time.thread_time() - began) > _FREE_CPU_SECONDS:
                self._cpu_budget.charge(account, spent)

    def _decode(self, incoming: _Incoming) -> Message:
        """Decompress, parse, verify and decode. It may run in a thread."""
        if incoming.coding:
            incoming.xml = decompress(incoming.xml, incoming.coding, self.limits.body_bytes)
            incoming.coding = ""
        on_quirk = incoming.quirks.append
        try:
            if incoming.verified_xml is not None:  # the limits have held for the message, or its skeleton
                root = schemas.parse(incoming.verified_xml, _NO_LIMITS)
            elif self.strict:
                root = schemas.parse(incoming.xml, self._xml_limits)
            else:
                root = schemas.parse_any_charset(incoming.xml, incoming.charset, self._xml_limits, on_quirk)
            if self._verifier and incoming.verified_xml is None:  # first: only signed content is repaired
                root = self._verify(self._verifier, root, incoming)
            message = schemas.decode(root, strict=self.strict, on_quirk=on_quirk, partial=self._partial)
        except DecodeError as error:
            raise Refusal(413 if isinstance(error, LimitError) else 406, str(error)) from None
        has_envelope = root.tag == _ENVELOPE
        profile = Profile.B if has_envelope else schemas.profile_of(root)
        incoming.note_form(profile, profile is Profile.B and not has_envelope and not self.strict)
        return message

    async def _claim_nonce(self, key: str, expires: datetime) -> None:
        # A store that is slow to answer may have forgotten the first use by then.
        if not await self._nonces.claim(key, expires) or time.time() > expires.timestamp():
            raise _bad_signature("its nonce has been used before; sign each retry afresh")

    def _verify(self, verifier: Verifier, root: etree._Element, incoming: _Incoming) -> etree._Element:
        """Return the signed content, and note the signer and the nonce in `incoming`."""
        if incoming.peer.jid is not None:
            root = with_fixed_prefixes(root)
        try:
            verified = verifier.verify(root, certificate=incoming.peer.certificate)
        except (SignatureError, CertificateError) as error:
            raise _bad_signature(error) from None
        self._check_signer(verified, incoming)
        return verified.payload

    def _check_signer(self, verified: Verified | VerifiedBytes, incoming: _Incoming) -> None:
        """Refuse a signer who is not trusted, or is not the sender. Note the signer and the nonce."""
        assert self._credentials is not None and self._verifier is not None
        peer, signer = incoming.peer, verified.chain[0]
        if signer != peer.certificate:
            try:
                self._trust_cache.check(verified.chain, self._credentials)
            except CertificateError as error:
                raise _bad_signature(error) from None
            if peer.certificate is None:
                if peer.jid is not None and not _owns_jid(signer, peer.jid):  # rule 515
                    raise _bad_signature(f"it is by {common_name(signer)!r}, but the sender is {peer.jid}")
                peer = dataclasses.replace(peer, fingerprint=fingerprint(signer), certificate=signer)
            elif not _are_a_pair(signer, peer.certificate):
                raise _bad_signature(
                    f"it is by {fingerprint(signer)}, but the connection is that of {peer.fingerprint}; "
                    "sign with the TLS certificate"
                )
        # The signer is part of the key, so that no peer can use up another's nonces.
        key = hashlib.sha256(signer.signature + verified.nonce.encode()).hexdigest()[:32]
        incoming.peer, incoming.nonce = peer, (key, verified.sent + self._verifier.window)

    def _log_quirk(self, quirk: Quirk, peer: Peer, ven_id: str | None) -> None:
        key = hash((quirk, peer.fingerprint or peer.jid or (peer.address, ven_id)))
        if key not in self._quirks_logged:
            if len(self._quirks_logged) > _MOST_REMEMBERED:
                self._quirks_logged.clear()
            self._quirks_logged.add(key)
            _log.info("tolerating a quirk of %s: %s", peer, quirk)


def _bad_signature(reason: object) -> Refusal:
    return Refusal(403, f"bad signature: {reason}")  # rule 514


def _ven_id(*messages: Message | None) -> str | None:
    for message in messages:
        if ven_id := getattr(message, "ven_id", None):
            return str(ven_id)
    return None


def _owns_jid(certificate: x509.Certificate, jid: str) -> bool:
    user, _, domain = jid.rpartition("@")
    return common_name(certificate).lower() == user if user else names_host(certificate, domain)


def _are_a_pair(one: x509.Certificate, other: x509.Certificate) -> bool:
    """A party with an RSA and an ECC certificate cannot know which of the two TLS chose."""
    return one.subject == other.subject and one.public_key_algorithm_oid != other.public_key_algorithm_oid
