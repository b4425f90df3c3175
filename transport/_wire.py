"""Bytes to messages and back, under one party's settings. Everything sent or received passes through here."""

import dataclasses
import hashlib
import logging
import time
from datetime import timedelta

from cryptography import x509
from lxml import etree

from .. import schemas
from ..certs import (
    CertificateError,
    Credentials,
    SignatureError,
    Signer,
    Verifier,
    common_name,
    fingerprint,
    names_host,
)
from ..schemas import DecodeError, LimitError, Message, Profile, Quirk, XmlLimits
from ._errors import Refusal
from ._limits import Limits
from ._nonces import MemoryNonces, NonceStore
from ._peer import Peer
from ._prefixes import with_fixed_prefixes
from ._trace import Trace

_log = logging.getLogger("negawatt.transport")

_MOST_REMEMBERED = 100_000
_SECONDS_TRUSTED = 60


class Wire:
    """Decodes, encodes, signs, verifies and traces.

    `strict` refuses peers' quirks; otherwise each is logged once per peer. `sign` and `verify` need
    `credentials`, and are independent of each other and of TLS. Nodes share what they have seen in `nonces`.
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
        self._strict = strict
        self._partial = partial and not strict
        self._sign = sign
        self._verifier = Verifier(window=replay_window, allow_sha1=allow_sha1) if verify else None
        self._nonces = MemoryNonces() if nonces is None else nonces
        self._xml_limits = XmlLimits(
            max_bytes=self.limits.body_bytes, max_depth=self.limits.depth, max_elements=self.limits.items
        )
        self._quirks_logged: set[int] = set()
        self._trusted_until: dict[tuple[Credentials, tuple[x509.Certificate, ...]], float] = {}
        self.credentials = credentials

    @property
    def credentials(self) -> Credentials | None:
        """What signs, and whose CAs judge signers. Assign new ones to renew them with no restart."""
        return self._credentials

    @credentials.setter
    def credentials(self, credentials: Credentials | None) -> None:
        if credentials is None and (self._sign or self._verifier):
            raise ValueError("signing and verifying need credentials")
        self._credentials = credentials
        self._signer = Signer(credentials) if credentials and self._sign else None

    def write(self, message: Message, peer: Peer, *, answering: Message | None = None) -> bytes:
        """The bytes to send to `peer`, in its profile. Call it for each retry, for a fresh signature."""
        xml = schemas.encode(message, profile=peer.profile)
        if self._signer is not None and peer.profile is Profile.B:
            if peer.jid is not None:
                xml = etree.tostring(with_fixed_prefixes(etree.fromstring(xml)))
            xml = self._signer.sign(xml)
        if self.trace is not None:
            self.trace.record("sent", xml, peer, _ven_id(answering, message))
        return xml

    async def read(self, xml: bytes, peer: Peer, *, answering: Message | None = None) -> tuple[Message, Peer]:
        """The message, and `peer` with what the message proves of it. Raises Refusal (403, 406, 413)."""
        try:
            quirks: list[Quirk] = []
            try:
                root = schemas.parse(xml, self._xml_limits)
                if self._verifier is not None:
                    root, peer = await self._verify(self._verifier, root, peer)
                message = schemas.decode(
                    root, strict=self._strict, on_quirk=quirks.append, partial=self._partial
                )
            except DecodeError as error:
                raise Refusal(413 if isinstance(error, LimitError) else 406, str(error)) from None
            except (SignatureError, CertificateError) as error:
                raise Refusal(403, f"bad signature: {error}") from None  # rule 514
        except Refusal as refusal:
            if self.trace is not None:
                self.trace.record(
                    "received", xml[: self.limits.body_bytes], peer, _ven_id(answering), refusal.reason
                )
            raise
        if (profile := schemas.profile_of(root)) is not peer.profile:
            peer = dataclasses.replace(peer, profile=profile)
        for quirk in quirks:
            self._log_quirk(quirk, peer, _ven_id(answering, message))
        if self.trace is not None:
            self.trace.record("received", xml, peer, _ven_id(answering, message))
        return message, peer

    def _check_trust(self, chain: tuple[x509.Certificate, ...], credentials: Credentials) -> None:
        key, now = (credentials, chain), time.time()
        if self._trusted_until.get(key, 0) < now:
            credentials.check_trust(chain)
            if len(self._trusted_until) > _MOST_REMEMBERED // 10:
                self._trusted_until.clear()
            self._trusted_until[key] = min(now + _SECONDS_TRUSTED, chain[0].not_valid_after_utc.timestamp())

    async def _verify(
        self, verifier: Verifier, root: etree._Element, peer: Peer
    ) -> tuple[etree._Element, Peer]:
        assert self._credentials is not None
        if peer.jid is not None:
            root = with_fixed_prefixes(root)
        verified = verifier.verify(root, certificate=peer.certificate)
        signer = verified.chain[0]
        if signer != peer.certificate:
            self._check_trust(verified.chain, self._credentials)
            if peer.certificate is None:
                if peer.jid is not None and not _owns_jid(signer, peer.jid):  # rule 515
                    raise SignatureError(f"it is by {common_name(signer)!r}, but the sender is {peer.jid}")
                peer = dataclasses.replace(peer, fingerprint=fingerprint(signer), certificate=signer)
            elif not _are_a_pair(signer, peer.certificate):
                raise SignatureError(
                    f"it is by {fingerprint(signer)}, but the connection is that of {peer.fingerprint}; "
                    "sign with the TLS certificate"
                )
        # The signer is part of the key, so that no peer can use up another's nonces.
        key = hashlib.sha256(signer.signature + verified.nonce.encode()).hexdigest()[:32]
        expires = verified.sent + verifier.window
        # A store that is slow to answer may have forgotten the first use by then.
        if not await self._nonces.claim(key, expires) or time.time() > expires.timestamp():
            raise SignatureError("its nonce has been used before; sign each retry afresh")
        return verified.payload, peer

    def _log_quirk(self, quirk: Quirk, peer: Peer, ven_id: str | None) -> None:
        key = hash((quirk, peer.fingerprint or peer.jid or (peer.address, ven_id)))
        if key not in self._quirks_logged:
            if len(self._quirks_logged) > _MOST_REMEMBERED:
                self._quirks_logged.clear()
            self._quirks_logged.add(key)
            _log.info("tolerating a quirk of %s: %s", peer, quirk)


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
