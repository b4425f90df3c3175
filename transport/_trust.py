"""A short memory of certificate chains that were found to be trusted."""

import time

from cryptography import x509

from ..certs import Credentials

_MOST_REMEMBERED = 10_000
_SECONDS_TRUSTED = 60


class TrustCache:
    """Spares a peer's every message the check of its chain's signatures. Revocation is checked each time."""

    def __init__(self) -> None:
        self._trusted_until: dict[tuple[Credentials, tuple[x509.Certificate, ...]], float] = {}

    def check(self, chain: tuple[x509.Certificate, ...], credentials: Credentials) -> None:
        """Raise CertificateError unless `credentials` trust the chain."""
        key, now = (credentials, chain), time.time()
        if self._trusted_until.get(key, 0) >= now:
            return credentials.check_revocation(chain[0])
        credentials.check_trust(chain)
        if len(self._trusted_until) > _MOST_REMEMBERED:
            self._trusted_until.clear()
        self._trusted_until[key] = min(now + _SECONDS_TRUSTED, chain[0].not_valid_after_utc.timestamp())
