"""Reading private keys in PEM, DER and PKCS #12 form, and handing them to OpenSSL."""

import secrets
import ssl
import tempfile
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from ._certificate import CertificateError, is_pkcs12, open_pkcs12, read_file

PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey


def read_private_key(path: Path, password: bytes | None) -> PrivateKey:
    """Read the RSA or ECC key in a file. Raises CertificateError if it has none, or cannot be opened."""
    data = read_file(path, "key file")
    if b"PRIVATE KEY-----" in data:
        key = _load_pem(data, path, password)
    elif is_pkcs12(data):
        key = open_pkcs12(data, str(path), password)[0]
    else:
        key = _load_der(data, path, password)
    if key is None:
        raise CertificateError(f"{path} holds no private key in PEM, DER or PKCS #12 form; give the key file")
    if not isinstance(key, PrivateKey):
        raise CertificateError(f"the key {path} is neither RSA nor ECC, which are all that OpenADR allows")
    return key


def _load_pem(data: bytes, path: Path, password: bytes | None) -> object:
    encrypted = b"ENCRYPTED" in data
    if encrypted and password is None:
        raise CertificateError(f"the key {path} is encrypted; give its password")
    try:
        # The key is the party's own, and proving its primes would add 50 ms to every start.
        return serialization.load_pem_private_key(
            data, password if encrypted else None, unsafe_skip_rsa_key_validation=True
        )
    except (ValueError, TypeError, UnsupportedAlgorithm):
        cause = "the password is wrong" if encrypted else "it is damaged or of an unknown kind"
        raise CertificateError(f"cannot open the key {path}: {cause}") from None


def _load_der(data: bytes, path: Path, password: bytes | None) -> object:
    try:
        return serialization.load_der_private_key(data, None, unsafe_skip_rsa_key_validation=True)
    except (ValueError, UnsupportedAlgorithm):
        return None
    except TypeError:  # how cryptography says that a password is needed
        if password is None:
            raise CertificateError(f"the key {path} is encrypted; give its password") from None
    try:
        return serialization.load_der_private_key(data, password, unsafe_skip_rsa_key_validation=True)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise CertificateError(f"cannot open the key {path}: the password is wrong") from None


def load_into_context(context: ssl.SSLContext, chain: Sequence[x509.Certificate], key: PrivateKey) -> None:
    """Give a context its certificates and key. Raises OSError if that fails.

    The ssl module reads PEM files only, so they pass through a temporary one, in which the key is encrypted
    with a password that never leaves memory.
    """
    password = secrets.token_hex(32).encode()
    pem = serialization.Encoding.PEM
    locked = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(password)
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "identity.pem")
        path.write_bytes(b"".join(each.public_bytes(pem) for each in chain) + locked)
        context.load_cert_chain(path, password=password)
