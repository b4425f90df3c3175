"""Numbers, with either decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from ._model import MeterFileError, ReadContext, quote

_MISSING = re.compile(
    r"[-–—?*.]*|#?n[/.]?a\.?|nan|null|none|nil|missing|no ?data|\\n|결측|없음", re.IGNORECASE
)
_NUMBER = re.compile(
    r"'?(?P<sign>[-+−–(]?) ?(?P<digits>\d(?:[\d.,]|[ '’](?=\d{3}))*|[.,]\d+)(?P<exponent>e[-+]?\d{1,3})?"
    r"(?P<after>[-)]?) ?(?P<unit>[kmg]?wh?)?",
    re.IGNORECASE,
)
_GROUPED = {
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:,\d\d)*(?:,\d{3})+)(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?"),
}
_PLAIN = re.compile(r"[0-9]{1,14}(?:\.[0-9]*)?")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def is_number(text: str) -> bool:
    return bool(_marks_that_fit(text))


def unit_after(text: str) -> str | None:
    return match["unit"] if (match := _NUMBER.fullmatch(text)) else None


def _marks_that_fit(text: str) -> list[str]:
    return [mark for mark in ".," if parse_number(text, mark) is not None]


def parse_number(text: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    match = _NUMBER.fullmatch(text)
    if not match or (match["sign"] == "(") != (match["after"] == ")"):
        return None
    digits = re.sub("[ '’]", "", match["digits"])
    if not _GROUPED[decimal].fullmatch(digits):
        return None
    value = float(digits.replace(_OTHER[decimal], "").replace(",", ".") + (match["exponent"] or ""))
    if value >= 1e15:
        return None
    return -value if match["sign"] not in ("", "+") or match["after"] else value


def decimal_mark(values: Sequence[str], others: Iterable[str], delimiter: str, context: ReadContext) -> str:
    """The decimal mark of `values`. Where they could have either, the table's `others` cells may tell."""
    if context.decimal:
        return context.decimal
    if mark := _vote_on_mark(values[:: len(values) // 3000 + 1]):
        return mark
    unclear = next((match[0] for text in values if (match := _EITHER.search(text))), None)
    if unclear is None or (delimiter == "," and "." in unclear):
        return _vote_on_mark(values) or "."
    if mark := _vote_on_mark(values) or _vote_on_mark(others):
        return mark
    written = unclear[-4]
    whole = [text for text in values if text.isdigit() and len(text) == 3]
    customary = {",": ".", ";": ","}.get(delimiter, "." if written == "." else None)
    if written == "," and whole and customary != ",":  # 987 beside 1,023
        return "."
    if customary is None or (whole and customary == written) or (delimiter == ";" and written == "."):
        raise MeterFileError(
            f"{quote(unclear)} could be about {unclear[:-4]} or about {unclear[:-4]} thousand, and no other "
            "value settles it: give --decimal point or --decimal comma",
            option="decimal",
        )
    context.assumptions["decimal"] = (
        f"{quote(unclear)} is read as {parse_number(unclear, customary):g}, as is the custom with this "
        "delimiter; no value proves it. --decimal settles it"
    )
    return customary


def _vote_on_mark(texts: Iterable[str]) -> str | None:
    votes = Counter(marks[0] for text in set(texts) if len(marks := _marks_that_fit(text)) == 1)
    return max(".,", key=lambda mark: votes[mark]) if votes else None
