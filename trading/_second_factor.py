"""Time-based one-time codes (RFC 6238), their recovery codes, and the storing of their keys."""

import base64
import hmac
import logging
import re
import secrets
from datetime import datetime

import pyotp
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ._model._parties import SecondFactorSetup

_log = logging.getLogger("negawatt.trading")

_STEP_SECONDS = 30
_RECOVERY_CODES = 8
_SEALED = "aesgcm$"
_NONCE_BYTES = 12


def new_second_factor(user_name: str) -> SecondFactorSetup:
    """Return a fresh key for a user, with recovery codes of 80 bits each."""
    key = pyotp.random_base32()
    return SecondFactorSetup(
        secret=key,
        uri=pyotp.TOTP(key).provisioning_uri(user_name, issuer_name="Negawatt"),
        recovery_codes=tuple(
            "-".join(re.findall(".....", secrets.token_hex(10))) for _ in range(_RECOVERY_CODES)
        ),
    )


def bare_code(typed: str) -> str:
    """Return a code without the spaces, dashes and capitals with which it may be typed."""
    return re.sub(r"[\s-]", "", typed).lower()


def step_of_code(key: str, code: str, now: datetime, last_used: int | None) -> int | None:
    """Return the time step whose code this is, or None. A clock may be one step off, either way.

    No step up to `last_used` counts, so that a code which someone has seen being typed is of no use.
    """
    codes, current = pyotp.HOTP(key), int(now.timestamp()) // _STEP_SECONDS
    typed = bare_code(code).encode(errors="replace")
    steps = (step for step in (current + 1, current, current - 1) if step > (last_used or 0))
    return next((step for step in steps if hmac.compare_digest(codes.at(step).encode(), typed)), None)


def seal_key(key: str, user_name: str, secret: str | None) -> str:
    """Return a key as it is stored: encrypted for this user if there is a secret."""
    if secret is None:
        return key
    nonce = secrets.token_bytes(_NONCE_BYTES)
    sealed = nonce + _cipher(secret).encrypt(nonce, key.encode(), user_name.encode())
    return _SEALED + base64.b64encode(sealed).decode()


def open_key(stored: str, user_name: str, secret: str | None) -> str | None:
    """Return the key that `seal_key` stored, or None if that was under another secret."""
    if not stored.startswith(_SEALED):
        return stored
    sealed = base64.b64decode(stored.removeprefix(_SEALED))
    nonce, text = sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:]
    try:
        return _cipher(secret or "").decrypt(nonce, text, user_name.encode()).decode()
    except InvalidTag:
        _log.error(
            "the second factor of %r was stored under another secret than second_factor.secret_env gives; "
            "restore that secret, or let the user sign in with a recovery code",
            user_name,
        )
        return None


def _cipher(secret: str) -> AESGCM:
    return AESGCM(hmac.digest(secret.encode(errors="surrogateescape"), b"second factor", "sha256"))
