"""Clients' secrets, and the access tokens that the VTN issues for them (RFC 6749, client credentials).

A secret is 256 random bits, so its SHA-256 is as hard to undo as any slow hash. A token holds the client's
ID and an expiry, signed with that hash. So no token is stored, every node can check one from memory, and a
new or revoked secret ends every token of the old one.
"""

import base64
import binascii
import hashlib
import hmac
import secrets
from dataclasses import dataclass
from urllib.parse import parse_qs, unquote_plus

_PREFIX = "nw1"


class TokenError(Exception):
    """A refused token request. `code` is OAuth's word for the cause."""

    def __init__(self, code: str, description: str) -> None:
        super().__init__(description)
        self.code = code


@dataclass(frozen=True, slots=True)
class Token:
    """What a token claims. `is_signed_with` says whether to believe it."""

    client_id: str
    expires_at: float
    signed_part: bytes
    signature: bytes

    def is_signed_with(self, secret_hash: str | None) -> bool:
        return secret_hash is not None and hmac.compare_digest(
            self.signature, _sign(self.signed_part, secret_hash)
        )


def make_secret() -> tuple[str, str]:
    """Return a new secret, and the hash to store."""
    secret = secrets.token_hex(32)
    return secret, _hash(secret)


def is_secret_of(secret: str, secret_hash: str | None) -> bool:
    return hmac.compare_digest(_hash(secret), secret_hash or "")


def issue_token(client_id: str, secret_hash: str, expires_at: float) -> str:
    signed = f"{_PREFIX}.{_encode(client_id.encode())}.{int(expires_at)}.{secrets.token_urlsafe(6)}"
    return f"{signed}.{_sign(signed.encode(), secret_hash).decode()}"


def parse_token(text: str) -> Token | None:
    """Read one of the VTN's own tokens, or return None for any other text."""
    signed, _, signature = text.rpartition(".")
    try:
        prefix, client_id, expires_at, _ = signed.split(".")
        if prefix != _PREFIX:
            return None
        name = base64.urlsafe_b64decode(client_id + "==").decode()
        return Token(name, int(expires_at[:18]), signed.encode(), signature.encode())
    except ValueError:
        return None


def read_token_request(body: bytes, authorization: str) -> list[tuple[str, str]]:
    """Return the client's ID and secret, from the form or from HTTP Basic. Raises TokenError.

    Basic has two readings, as RFC 6749 wants its parts form-encoded and many clients send them as they are.
    """
    try:
        form = {name: values[-1] for name, values in parse_qs(body.decode(), max_num_fields=50).items()}
    except ValueError:
        raise TokenError("invalid_request", "the body must be a form, in UTF-8") from None
    if "grant_type" not in form:
        raise TokenError(
            "invalid_request", "send a URL-encoded form, not JSON, with grant_type=client_credentials"
        )
    if form["grant_type"] != "client_credentials":
        raise TokenError("unsupported_grant_type", "the only grant_type is client_credentials")
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() == "basic":
        try:
            client_id, _, secret = base64.b64decode(encoded.strip(), validate=True).decode().partition(":")
        except (binascii.Error, ValueError):
            raise TokenError("invalid_request", "the Basic credentials are not Base64 of UTF-8") from None
        return [(client_id, secret), (unquote_plus(client_id), unquote_plus(secret))]
    if "client_id" not in form or "client_secret" not in form:
        raise TokenError("invalid_request", "send client_id and client_secret, in the form or as HTTP Basic")
    return [(form["client_id"], form["client_secret"])]


def _hash(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()


def _sign(signed: bytes, secret_hash: str) -> bytes:
    return _encode(hmac.digest(secret_hash.encode(), signed, "sha256")).encode()


def _encode(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).rstrip(b"=").decode()
