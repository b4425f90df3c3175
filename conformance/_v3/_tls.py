"""TLS for OpenADR 3, where only the server shows a certificate."""

import asyncio
import ssl
import warnings
from typing import Any
from urllib.parse import urlsplit

from ...certs import anonymous_client_context
from ...certs._keys import load_into_context
from .._link import SkipError
from .._settings import Settings
from .._tls import load_variant


def client_context(settings: Settings, *, show_certificate: bool = True) -> ssl.SSLContext:
    """Return a context that verifies the VTN. It has the suite's certificate, in case one is asked for."""
    own = settings.credentials
    context = anonymous_client_context(settings.ca or (own.ca if own else None))
    if own and show_certificate:
        load_into_context(context, own._chain, own._private_key)
    return context


def unverified_context() -> ssl.SSLContext:
    """Return a context for probes, and for a VEN's callback, whose certificate no rule is about."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def server_context(settings: Settings, identity: str = "own") -> ssl.SSLContext:
    """`identity` is own, untrusted or other-host."""
    own = settings.credentials
    assert own is not None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    if identity == "own":
        load_into_context(context, own._chain, own._private_key)
    else:
        load_variant(context, settings, own, identity)
    return context


def limit_to_old_versions(context: ssl.SSLContext) -> ssl.SSLContext:
    """Allow only TLS 1.0 and 1.1. Raises SkipError if this Python cannot speak them."""
    if not ssl.HAS_TLSv1_1:
        raise SkipError("this Python's OpenSSL has no TLS 1.1 to try")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        context.minimum_version, context.maximum_version = ssl.TLSVersion.TLSv1, ssl.TLSVersion.TLSv1_1
    context.set_ciphers("ALL:@SECLEVEL=0")
    return context


async def negotiated_version(url: str, context: ssl.SSLContext, settings: Settings) -> str | None:
    """Return the version of TLS that a handshake ends in, or None if it fails."""
    parts = urlsplit(url)
    try:
        async with asyncio.timeout(settings.timeout.total_seconds()):
            _, writer = await asyncio.open_connection(parts.hostname, parts.port or 443, ssl=context)
    except OSError:
        return None
    version: str | None = writer.get_extra_info("ssl_object").version()
    writer.transport.abort()
    return version


class SwitchingContext(ssl.SSLContext):
    """Serves each connection with `usual`, except the next one after `once` is set."""

    usual: ssl.SSLContext
    once: ssl.SSLContext | None = None
    handshakes = 0

    def wrap_bio(self, *arguments: Any, **keywords: Any) -> ssl.SSLObject:
        self.handshakes += 1
        chosen, self.once = self.once or self.usual, None
        return chosen.wrap_bio(*arguments, **keywords)
