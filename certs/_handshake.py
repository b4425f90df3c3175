"""OpenSSL's reasons for a failed handshake, in plain words."""

import ssl

_UNTRUSTED = (
    "the peer's certificate comes from a CA that is not trusted here; "
    "add its CA to the CA file, and have the peer send its intermediate certificates"
)
_WRONG_NAME = (
    "the server's certificate is not for the host name that was called; "
    "use a name that it lists, or have it issued for this one"
)
_NO_CIPHER = (
    "there is no cipher suite in common; OpenADR requires TLS_RSA_WITH_AES_128_CBC_SHA256 with an RSA "
    "certificate or TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256 with an ECC one"
)
_NO_VERSION = "there is no TLS version in common; OpenADR requires TLS 1.2"
_PLAIN_CLIENT = "the client spoke plain HTTP to a TLS port; its URL must start with https://"
_NOT_TLS = "the peer does not speak TLS on this port; check the port, and http:// against https://"
_REJECTED = "the peer rejected our certificate; check its dates, its purposes and that the peer trusts its CA"

# X509_V_ERR_* in OpenSSL's x509_vfy.h
_BY_VERIFY_CODE = {
    2: _UNTRUSTED,
    7: _UNTRUSTED,
    9: "the peer's certificate is not valid yet; check the clocks on both sides",
    10: "the peer's certificate, or that of its CA, has expired; it has to be replaced",
    18: "the peer's certificate is self-signed and not trusted here; have it issued by a trusted CA",
    19: _UNTRUSTED,
    20: _UNTRUSTED,
    21: _UNTRUSTED,
    26: "the peer's certificate is not meant for this role; check its extended key usage",
    62: _WRONG_NAME,
    64: _WRONG_NAME,
    66: "the peer's key is too small; OpenADR requires RSA of 2048 bits or ECC of 224",
}

_BY_REASON = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "the client sent no certificate; OpenADR requires one on both sides",
    "ALERT_CERTIFICATE_REQUIRED": "the server requires a client certificate, and none was sent",
    "ALERT_UNKNOWN_CA": (
        "the peer does not trust the CA that issued our certificate; "
        "have it add that CA, and put any intermediates after our certificate in its file"
    ),
    "ALERT_CERTIFICATE_EXPIRED": "the peer says our certificate has expired; replace it, or check clocks",
    "ALERT_CERTIFICATE_REVOKED": "the peer says that our certificate is revoked",
    "ALERT_BAD_CERTIFICATE": _REJECTED,
    "ALERT_UNSUPPORTED_CERTIFICATE": _REJECTED,
    "ALERT_CERTIFICATE_UNKNOWN": _REJECTED,
    "ALERT_DECRYPT_ERROR": _REJECTED,
    "NO_SHARED_CIPHER": _NO_CIPHER,
    "ALERT_HANDSHAKE_FAILURE": f"either the peer got no client certificate that it can use, or {_NO_CIPHER}",
    "ALERT_PROTOCOL_VERSION": _NO_VERSION,
    "UNSUPPORTED_PROTOCOL": _NO_VERSION,
    "HTTP_REQUEST": _PLAIN_CLIENT,
    "WRONG_VERSION_NUMBER": _NOT_TLS,
    "RECORD_LAYER_FAILURE": _NOT_TLS,
}


def explain_handshake(error: OSError) -> str:
    """Say why a TLS handshake failed and what to do about it, for the client or the server."""
    if isinstance(error, ssl.SSLCertVerificationError):
        known = _BY_VERIFY_CODE.get(getattr(error, "verify_code", 0))
        return known or f"the peer's certificate was refused: {getattr(error, 'verify_message', error)}"
    # Libraries wrap the error and keep only its text.
    text = str(error).upper().replace(" ", "_")
    for reason, explanation in _BY_REASON.items():
        if reason in text:
            return explanation
    if isinstance(error, ConnectionError | ssl.SSLEOFError):
        return (
            "the peer hung up without giving a reason; usually it does not trust our certificate's CA, "
            "or has no cipher suite in common with us"
        )
    return f"TLS failed: {error}"
