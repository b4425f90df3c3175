"""Checks a signed message without parsing it, if one with the same skeleton has passed before.

The verifier's reading of the marked skeleton gives a template for all that it checks. The checks themselves
are the verifier's own: the signature's value, every digest and the time, for each message.
"""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509
from lxml import etree

from . import _skeleton
from ._signature import Covered, Reference, SignatureError, SignedInfo, Verifier, check_value
from ._skeleton import Skeleton, Template

_MOST_SKELETONS = 128
_SECONDS_BETWEEN_LESSONS = 0.05  # so that ever new skeletons cost a bounded time


class VerifiedBytes(NamedTuple):
    """As `Verified`, with the payload not yet parsed."""

    payload: bytes
    chain: tuple[x509.Certificate, ...]
    sent: datetime
    nonce: str


class _Templates:
    def __init__(self, info: SignedInfo, covered: Covered) -> None:
        self._certificates = list(map(Template, info.certificates))
        self._method = info.kind, info.hash_name
        self._info, self._value = Template(info.canonical), Template(info.value)
        self._references = [
            (name, hash_name, Template(canonical), Template(digest))
            for name, hash_name, canonical, digest in covered.references
        ]
        self._payload = Template(covered.payload)
        self._timestamp, self._nonce = Template(covered.timestamp), Template(covered.nonce)

    def fill(self, texts: list[bytes]) -> tuple[SignedInfo, Covered]:
        certificates = [each.fill(texts) for each in self._certificates]
        references = [
            Reference(name, hash_name, canonical.fill(texts), digest.fill(texts))
            for name, hash_name, canonical, digest in self._references
        ]
        return (
            SignedInfo(certificates, *self._method, self._info.fill(texts), self._value.fill(texts)),
            Covered(
                references, self._payload.fill(texts), self._timestamp.fill(texts), self._nonce.fill(texts)
            ),
        )


class KnownSignatures:
    """The skeletons of the signed messages that one party has accepted."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier = verifier
        self._by_skeleton: dict[Skeleton, _Templates] = {}
        self._learn_at = 0.0

    def verify(self, xml: bytes, certificate: x509.Certificate | None) -> VerifiedBytes | None:
        """Return what the signature vouches for. None leaves the verdict, and any reason, to the verifier."""
        skeleton, texts = _skeleton.split(xml)
        if (templates := self._by_skeleton.get(skeleton)) is None:
            return None
        info, covered = templates.fill(texts)
        try:
            chain = check_value(info, certificate)
            sent, nonce = self._verifier._check_covered(covered, datetime.now(UTC))
        except SignatureError:
            return None
        return VerifiedBytes(covered.payload, chain, sent, nonce)

    def learn(self, xml: bytes, parse: Callable[[bytes], etree._Element]) -> None:
        """Learn the skeleton of a message in UTF-8 that `parse` has read, and the verifier has passed."""
        if (now := time.monotonic()) < self._learn_at:
            return
        self._learn_at = now + _SECONDS_BETWEEN_LESSONS
        skeleton, _ = _skeleton.split(xml)
        if (marked := _skeleton.mark(skeleton)) is None:
            return
        try:
            root = parse(marked)
            info, covered = self._verifier._read_signed_info(root), self._verifier._read_covered(root)
        except ValueError:  # the marks may have taken it over a limit
            return
        if _skeleton.is_mark(
            info.value
        ):  # or else the value is part of the skeleton, which never comes again
            if len(self._by_skeleton) >= _MOST_SKELETONS:
                self._by_skeleton = {}
            self._by_skeleton[skeleton] = _Templates(info, covered)
