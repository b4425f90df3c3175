"""Time-based one-time codes (RFC 6238): six digits, every 30 seconds, as authenticator apps make them."""

import hmac
from datetime import datetime

import pyotp

from ._model._parties import SecondFactorSetup

_STEP_SECONDS = 30


def new_second_factor(user_name: str) -> SecondFactorSetup:
    """Return a fresh key for a user."""
    secret = pyotp.random_base32()
    return SecondFactorSetup(
        secret=secret, uri=pyotp.TOTP(secret).provisioning_uri(user_name, issuer_name="Negawatt")
    )


def step_of_code(secret: str, code: str, now: datetime, last_used: int | None) -> int | None:
    """Return the time step whose code this is, or None. A clock may be one step off, either way.

    No step up to `last_used` counts, so that a code which someone has seen being typed is of no use.
    """
    codes, current = pyotp.HOTP(secret), int(now.timestamp()) // _STEP_SECONDS
    typed = "".join(code.split()).encode(errors="replace")
    steps = (step for step in (current + 1, current, current - 1) if step > (last_used or 0))
    return next((step for step in steps if hmac.compare_digest(codes.at(step).encode(), typed)), None)
