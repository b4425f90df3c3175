"""The client's choice of certificates, where RSA and ECC have separate roots and a party trusts only one.

Neither side can tell in advance. A server with both kinds shows the one that it prefers, and Python gives a
client no sight of the CAs that the server accepts. So the client begins as usual, falls back when the
handshake fails in a way that the other kind could mend, and remembers for each server what worked.
"""

import os
import ssl
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ..certs import Credentials, anonymous_client_context
from ._client_failures import root_cause

if TYPE_CHECKING:
    from ._connector import Call

_UNKNOWN_ISSUER = (2, 19, 20, 21)  # X509_V_ERR_* in OpenSSL's x509_vfy.h
_MOST_REMEMBERED = 200_000

Server = tuple[str, str | None]
"""A base URL, and the fingerprint that is expected there."""


@dataclass(frozen=True, slots=True)
class TlsChoice:
    show_alternate: bool = False
    ask_for_own_kind: bool = False


_USUAL = TlsChoice()


class TlsChooser:
    """Gives the TLS context for each attempt. Raises CertificateError if `ca` cannot be read."""

    def __init__(self, ca: str | os.PathLike[str] | None) -> None:
        self._ca = ca
        self._anonymous = {} if ca is None else {True: anonymous_client_context(ca)}
        self._choices: dict[Server, TlsChoice] = {}

    def remembered(self, server: Server) -> TlsChoice:
        return self._choices.get(server, _USUAL)

    def remember(self, server: Server, choice: TlsChoice) -> None:
        if choice == _USUAL:
            self._choices.pop(server, None)
        elif len(self._choices) < _MOST_REMEMBERED:
            self._choices[server] = choice

    def context(
        self, credentials: Credentials | None, choice: TlsChoice, check_hostname: bool
    ) -> ssl.SSLContext:
        if credentials is None:
            if check_hostname not in self._anonymous:
                self._anonymous[check_hostname] = anonymous_client_context(
                    self._ca, check_hostname=check_hostname
                )
            return self._anonymous[check_hostname]
        credentials.check_expiry()
        return credentials.client_context(
            check_hostname=check_hostname,
            show_alternate=choice.show_alternate,
            server_kind=credentials.kind if choice.ask_for_own_kind else None,
        )

    def fallback(self, choice: TlsChoice, error: Exception, call: "Call") -> TlsChoice | None:
        """Return what to try after this failure, or None if the kind of certificate is not its cause."""
        import aiohttp

        credentials, cause = call.credentials, root_cause(error)
        if credentials is None:
            return None
        if isinstance(cause, ssl.SSLCertVerificationError):
            if cause.verify_code not in _UNKNOWN_ISSUER:
                return None
            return replace(choice, ask_for_own_kind=not choice.ask_for_own_kind)
        # Many servers refuse a client's certificate by hanging up, with no alert.
        if isinstance(
            cause, ssl.SSLError | ConnectionResetError | BrokenPipeError | aiohttp.ServerDisconnectedError
        ):
            if credentials.has_separate_roots:
                return replace(choice, show_alternate=not choice.show_alternate)
            return _USUAL  # the server may have changed since another choice was remembered
        return None

    def choose_error(self, errors: list[Exception]) -> Exception:
        """Return the error to report: the first, unless a fallback got past the server's certificate."""
        last = root_cause(errors[-1])
        got_further = (
            not isinstance(last, ssl.SSLError) or "CERTIFICATE" in str(last) or "UNKNOWN_CA" in str(last)
        )
        return errors[-1] if got_further and not isinstance(last, ConnectionResetError) else errors[0]
