"""Certificates for OpenADR: credentials and TLS contexts, fingerprints, XML signatures and a test CA."""

from ._authority import Authority
from ._certificate import CertificateError, common_name, fingerprint, names_host, normalize_fingerprint
from ._credentials import Credentials, anonymous_client_context
from ._handshake import explain_handshake
from ._signature import SignatureError, Verified, Verifier
from ._signer import Signer

__all__ = [
    "Authority",
    "CertificateError",
    "Credentials",
    "SignatureError",
    "Signer",
    "Verified",
    "Verifier",
    "anonymous_client_context",
    "common_name",
    "explain_handshake",
    "fingerprint",
    "names_host",
    "normalize_fingerprint",
]
