"""The forms in which reverse proxies pass on a client's certificate.

A second certificate in the header may be one that the client made up and the proxy left in. So a list is read
only in the headers of proxies that send the client's chain, and all but its first must be CAs.
"""

import base64
import functools
import hashlib
import re
from urllib.parse import unquote

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

_TRAEFIK_HEADER = "x-forwarded-tls-client-cert"
_ENVOY_START = re.compile(r"(By|Hash|Cert|Chain|Subject|Issuer|URI|DNS)=", re.IGNORECASE)
_ENVOY_PAIR = re.compile(r'([A-Za-z]+)=(?:"((?:[^"\\]|\\.)*+)"|([^",;]*+))(?:;|\Z)')
_PEM_BLOCK = re.compile(r"-----BEGIN[ +]CERTIFICATE-----(.*?)-----END", re.DOTALL)
_LONGEST_CHAIN = 8


@functools.lru_cache(maxsize=4096)
def forwarded_chain(header: str, value: str) -> tuple[x509.Certificate, ...]:
    """Return the client's certificate, then any of its CAs. `header` is in lower case. Raises ValueError."""
    if _ENVOY_START.match(value):
        return _envoy_chain(value)
    if "," in value and header != _TRAEFIK_HEADER:
        raise ValueError("it has more than one value")
    return _decode_chain(value, is_list=header == _TRAEFIK_HEADER)


def _envoy_chain(value: str) -> tuple[x509.Certificate, ...]:
    """Read an x-forwarded-client-cert header, which must have the one element that SANITIZE_SET writes."""
    fields: dict[str, str] = {}
    position = 0
    while position < len(value):
        pair = _ENVOY_PAIR.match(value, position)
        if pair is None:
            raise ValueError("it is malformed or has more than one value; have Envoy use SANITIZE_SET")
        key = pair[1].lower()
        if key in fields and key in ("hash", "cert", "chain"):  # a name in the certificate could inject one
            raise ValueError(f"it has more than one {pair[1]}")
        fields[key], position = pair[2] or pair[3] or "", pair.end()
    chains = [_decode_chain(fields[key], is_list=False) for key in ("cert", "chain") if key in fields]
    if not chains:
        raise ValueError("it has no Cert; set `cert: true` in Envoy's set_current_client_cert_details")
    digests = {hashlib.sha256(chain[0].public_bytes(Encoding.DER)).hexdigest() for chain in chains}
    if len(digests | ({fields["hash"].lower()} if "hash" in fields else set())) > 1:
        raise ValueError("its Hash, Cert and Chain are not of one certificate")
    return chains[-1]


def _decode_chain(value: str, *, is_list: bool) -> tuple[x509.Certificate, ...]:
    text = unquote(value)
    blocks = _PEM_BLOCK.findall(text) or (text.split(",") if is_list else [text])
    if len(blocks) > _LONGEST_CHAIN:
        raise ValueError(f"it has over {_LONGEST_CHAIN} certificates")
    chain = tuple(
        x509.load_der_x509_certificate(base64.b64decode(re.sub(r'[\s:"]', "", block), validate=True))
        for block in blocks
    )
    if not all(map(_is_authority, chain[1:])):
        raise ValueError("it has more than one value")
    return chain


def _is_authority(certificate: x509.Certificate) -> bool:
    try:
        return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (x509.ExtensionNotFound, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        return False
