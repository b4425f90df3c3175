"""The Jinja environment, the static files, and how numbers, times and table cells are written."""

import functools
import hashlib
import itertools
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode
from zoneinfo import ZoneInfo

import jinja2
from markupsafe import Markup, escape

from ._file_options import with_field_names

_FOLDER = Path(__file__).parent
_NOTHING = "–"


@dataclass(frozen=True, slots=True)
class StaticFile:
    body: bytes
    content_type: str
    version: str


def _static(name: str, content_type: str) -> tuple[str, StaticFile]:
    body = (_FOLDER / "static" / name).read_bytes()
    return name, StaticFile(body, content_type, hashlib.sha256(body).hexdigest()[:12])


STATIC_FILES = dict(
    [
        _static("console.css", "text/css"),
        _static("live.js", "text/javascript"),
        _static("icon.svg", "image/svg+xml"),
    ]
)


def path(*segments: str, **query: object) -> str:
    """An address in which any ID stays one segment."""
    given = {name: value for name, value in query.items() if value is not None}
    return (
        "/" + "/".join(quote(each, safe="") for each in segments) + (f"?{urlencode(given)}" if given else "")
    )


def number(value: float | Decimal | None, places: int | None = None) -> str:
    """With thousands separators. Without `places`, it has the decimals that it needs, up to six."""
    if value is None:
        return _NOTHING
    text = f"{value:z,.6f}".rstrip("0").rstrip(".") if places is None else f"{value:z,.{places}f}"
    return text.replace("-", "−")


def _money(amount: Decimal | None) -> str:
    return _NOTHING if amount is None else f"{amount:z,f}".replace("-", "−")


def _percent(share: float | None) -> str:
    return _NOTHING if share is None else f"{number(share * 100, 1)}%"


def _length(span: timedelta | None) -> str:
    if span is None:
        return _NOTHING
    left, parts = abs(round(span.total_seconds())), []
    for unit, seconds in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1)):
        count, left = divmod(left, seconds)
        parts += [f"{count} {unit}"] if count else []
    return "−" * (span < timedelta(0)) + (" ".join(parts) or "0 s")


def _ago(moment: datetime | None, now: datetime) -> str:
    if moment is None:
        return "never"
    if now - moment < timedelta(seconds=5):
        return "just now"
    return " ".join(_length(now - moment).split()[:2]) + " ago"


def _sentence(text: str) -> str:
    """Capitalised, unless it opens with an ID."""
    return text[0].upper() + text[1:] if text.partition(" ")[0].isalpha() else text


def _whole_days(text: str) -> Markup:
    """Keeps a line from breaking at a date's hyphens."""
    return Markup(re.sub(r"\d{4}-\d\d-\d\d", r'<span class="day">\g<0></span>', str(escape(text))))


def _wrapping(content: object) -> str:
    """A short ID stays on one line, and a very long word may break anywhere so that its table still fits."""
    text = re.sub(r"<[^>]*>", "", str(escape(content))).strip()
    if re.search(r"\S{25}", text):
        return "unbroken"
    return "brief" if re.fullmatch(r"\S{0,16}-\d{1,6}", text) else ""


def _cells(heads: Sequence[str]) -> Callable[..., Markup]:
    """Writes a row's cells in turn, each with its heading for a phone. "#" marks a column of numbers."""
    columns = itertools.cycle(heads)

    def cell(value: object = None, caller: Callable[[], Markup] | None = None) -> Markup:
        head, content = next(columns), caller() if caller else value
        blank = content is None or str(content).strip() in ("", _NOTHING)
        css = {"#": "number", "*": "wide blank" if blank else "wide"}.get(head[:1], "")
        return Markup('<td data-label="{}" class="{}">{}</td>').format(
            head.lstrip("#*"), f"{css} {_wrapping(content)}".strip(), _NOTHING if blank else content
        )

    return cell


@functools.cache
def environment(zone: ZoneInfo) -> jinja2.Environment:
    def local(moment: datetime | None, form: str = "%Y-%m-%d %H:%M") -> str:
        return _NOTHING if moment is None else moment.astimezone(zone).strftime(form)

    def period(start: datetime, end: datetime | None, other: ZoneInfo | None = None) -> str:
        """On another clock than the page's, it ends with that clock's abbreviation."""
        if other not in (None, zone):
            write: Any = environment(other).globals["period"]
            return f"{write(start, end)} {start.astimezone(other):%Z}"
        if end is None:
            return f"{local(start)}, with no end"
        same_day = local(start, "%j%Y") == local(end, "%j%Y")
        return f"{local(start)}–{local(end, '%H:%M')}" if same_day else f"{local(start)} – {local(end)}"

    env = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    env.filters.update(
        number=number,
        money=_money,
        percent=_percent,
        length_of_time=_length,
        ago=_ago,
        sentence=_sentence,
        with_field_names=with_field_names,
        whole_days=_whole_days,
        local=local,
        clock=lambda moment: local(moment, "%H:%M"),
        json=functools.partial(json.dumps, indent=2, ensure_ascii=False),
    )
    env.globals.update(
        path=path,
        period=period,
        cells=_cells,
        zone=zone.key,
        static=lambda name: f"/console/{name}?v={STATIC_FILES[name].version}",
    )
    return env
