"""Secrets, from a variable or from the file that `VARIABLE_FILE` names, as container platforms mount them."""

import os
from pathlib import Path

PASSWORD_VARIABLE = "NEGAWATT_KEY_PASSWORD"
TOKEN_VARIABLE = "NEGAWATT_API_TOKEN"


def read_secret(variable: str) -> str | None:
    """Return the secret, or None if it is not set. Raises ValueError if its file cannot be used."""
    value, file = os.environ.get(variable), os.environ.get(f"{variable}_FILE")
    if not file:
        return value
    if value:
        raise ValueError(f"both {variable} and {variable}_FILE are set; unset one")
    try:
        secret = Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ValueError(f"{variable}_FILE: cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ValueError(f"{variable}_FILE: {file} is not UTF-8 text") from None
    if not secret.strip():
        raise ValueError(f"{variable}_FILE: {file} is empty")
    return secret
