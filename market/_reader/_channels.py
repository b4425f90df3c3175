"""Which of a file's channels are import, export or net, and which are parts of one load.

A channel is a column, a block, a sheet, a kind of row or a stream. Every format names its channels in words,
so one set of rules serves them all.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from .._series import Ints
from ._model import DAY, MeterFileError, ReadContext, Readings, quote_list
from ._words import (
    CONSUMPTION,
    FLOW_PAIRS,
    GENERATION,
    GRID_EXPORT,
    GRID_IMPORT,
    NET,
    NOT_LOAD,
    PHASE,
    TARIFF,
    UNITS,
    split_words,
    units_in,
)

_ACTIVA_SALIENTE = re.compile(r"AS(?:_| ?[(\[]?[kKM]?W[hH]?\b|$)")


def match_name(wanted: str, names: Sequence[str]) -> list[int]:
    """The names that equal `wanted`, or have its number, or hold it as a word, or hold it anywhere."""

    def normalize(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).casefold().split())

    key = normalize(wanted)
    tests: tuple[Callable[[str], object], ...] = (
        lambda name: name.replace(" ", "") == key.replace(" ", ""),
        lambda name: name.partition(" ")[0] == f"#{key.lstrip('#')}",
        lambda name: (
            re.search(rf"(?<!\S){re.escape(key)}(?!\S)", name) and key.isalnum() and not key.isalpha()
        ),
        lambda name: key.replace(" ", "") in name.replace(" ", ""),
    )
    for test in tests:
        if found := [index for index, name in enumerate(names) if test(normalize(name))]:
            return found
    return []


def flow_of(name: str) -> Literal["import", "export", "net"]:
    """The direction that a channel's name gives. A name that gives none is taken for import."""
    if re.search(r"from (?:the )?(?:grid|utility|network)", split_words(name)):
        return "import"
    if name in GRID_EXPORT or name in GENERATION or _ACTIVA_SALIENTE.match(name):
        either_way = name in GRID_IMPORT or name in CONSUMPTION
        return (
            "net"
            if either_way and re.search(r"[^\W\d] ?/ ?[^\W\d]{4}| (?:or|less|minus) ", name)
            else "export"
        )
    return "net" if name in NET and name not in GRID_IMPORT else "import"


def flows_of(names: Sequence[str]) -> list[str]:
    """The direction of each channel, by its name and by those beside it."""
    flows: list[str] = [flow_of(name) for name in names]
    for imported, exported in FLOW_PAIRS:
        if any(name in imported and name not in exported for name in names):
            flows = ["export" if name in exported else flow for name, flow in zip(names, flows, strict=True)]
    return flows


def keep_flow(names: Sequence[str], context: ReadContext, *, beside: Sequence[str] = ()) -> list[int]:
    """The positions of the channels that flow the way asked for, or of all if none does."""
    flows = flows_of([*names, *beside])[: len(names)]
    exports = [index for index, flow in enumerate(flows) if flow == "export"]
    context.has_export |= bool(exports)
    if exports and (context.direction == "export" or len(exports) == len(names)):
        context.direction_found = "export"
        to_grid = [index for index in exports if not _is_generation(names[index])]
        context.is_generation = not to_grid
        return to_grid or exports
    imports = [index for index, flow in enumerate(flows) if flow == "import"]
    if exports or not imports:
        context.direction_found = "import" if imports else "net"
    return imports or [index for index, flow in enumerate(flows) if flow == "net"]


def _is_generation(name: str) -> bool:
    return name in GENERATION and name not in GRID_EXPORT


def group_parts(names: Sequence[str]) -> list[tuple[str, list[int]]]:
    """Group the names that differ only in their tariff or phase. Each group has the name that they share."""
    groups: list[tuple[str, list[int]]] = []
    left = list(range(len(names)))
    # A digit may repeat the tariff, as in "Electricity 1 (low tariff)", or else number a meter.
    for part, noise in ((PHASE, "$^"), (TARIFF, r"tarif\w*|(?<![\w.])\d(?![\w.])"), (TARIFF, r"tarif\w*")):
        by_stem: dict[str, list[int]] = {}
        for index in left:
            if part.search(text := re.sub(r"^#\d+ ", "", split_words(names[index]))):
                stem = " ".join(re.sub(noise, " ", part.sub(" ", text)).split())
                by_stem.setdefault(stem, []).append(index)
        for stem, members in by_stem.items():
            if 1 < len(members) == len({tuple(part.findall(split_words(names[i]))) for i in members}):
                groups.append((stem, members))
                left = [index for index in left if index not in members]
    return sorted(groups + [(names[index], [index]) for index in left], key=lambda group: group[1])


def is_active(name: str) -> bool:
    """Whether a name may be that of active energy or power, and not of a price or of reactive energy."""
    return name not in NOT_LOAD or (
        bool(units_in(name)) and not re.search(r"[/$€£₩¥]|per |var|reacti|réacti|blind|무효", name.lower())
    )


def choose_series(
    names: Sequence[str], context: ReadContext, belong_together: Callable[[list[str]], bool] = lambda _: False
) -> list[str]:
    """The series of one meter that make up the flow asked for. Raises MeterFileError if that is open."""
    active = [names[i] for stem, members in group_parts(names) if is_active(stem) for i in members]
    found, listed = active, False
    if context.select is not None:
        found = [names[i] for i in match_name(context.select, names)]
        if listed := not found and "," in context.select:
            matches = [match_name(part, names) for part in context.select.split(",")]
            found = [names[i] for (i,) in matches] if all(len(each) == 1 for each in matches) else []
        found = [name for name in found if name in active] or found
        exports = [name for name, flow in zip(active, flows_of(active), strict=True) if flow == "export"]
        context.has_export |= bool(exports)
        if found and context.is_second_pass and not set(found) & set(exports):
            found, listed = _exports_of_meter(found, active, exports, context) or found, False
        elif (
            context.select.lstrip("#") in (n.partition(" ")[0][1:] for n in found) or context.select in found
        ):
            context.was_named = True
        context.was_named |= flow_of(context.select) == "export"
    found = [found[i] for i in keep_flow(found, context, beside=active)] if found else []
    if not found or not (listed or len(group_parts(found)) == 1 or belong_together(found)):
        raise MeterFileError(
            f"the file holds {len(names)} series, {quote_list(names)}: choose one with --select, "
            "or several to add up, with commas between them",
            option="select",
            choices=_group_choices(found, belong_together),
        )
    if len(names) > 1:
        context.read_as["series"] = quote_list(found) + ", added up" * (len(found) > 1)
    context.left_out += [name for name in names if name not in found]
    return found


def _group_choices(names: list[str], belong_together: Callable[[list[str]], bool]) -> list[str]:
    """A value of `select` for each load: the names of its parts, with commas between them."""
    loads: list[list[str]] = []
    for _, members in group_parts(names):
        parts = [names[i] for i in members]
        if loads and len(names) <= 200 and belong_together(loads[-1] + parts):
            loads[-1] += parts
        else:
            loads.append(parts)
    return [",".join(parts) for parts in loads]


def _exports_of_meter(
    chosen: list[str], names: list[str], exports: list[str], context: ReadContext
) -> list[str]:
    """The export series that go with the import series that `select` named."""

    def meter_of(name: str) -> set[str]:
        words = (word for word in name.split() if not re.fullmatch(r"#\d+|[EB]\d", word))
        return {w for w in words if flow_of(w) == "import" and w not in GRID_IMPORT and w not in CONSUMPTION}

    if len(chosen) + len(exports) == len(names):
        return exports
    same_meter = [name for name in exports if meter_of(name) == meter_of(chosen[0])]
    others = [meter_of(name) for name in names if name not in exports]
    if not same_meter and any(meter_of(name) not in others for name in exports):
        raise MeterFileError(
            f"the file does not say which of {quote_list(exports)} belongs to {quote_list(chosen)}: "
            "split it, or read import and export apart with --flow and --select",
            option="flow",
        )
    return same_meter


def add_up(parts: Sequence[Readings]) -> Readings:
    """One set of readings from those of several tariffs or phases, matched by their stamps."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    if len({(part.unit.endswith("h"), part.offsets is None, part.durations is None) for part in parts}) > 1:
        raise MeterFileError("the series to add up differ in their kind of unit or stamp", option="select")
    keys = np.concatenate([_stamp_keys(part) for part in parts])
    _, first_rows, slots = np.unique(keys, return_index=True, return_inverse=True)
    table = np.full((len(parts), len(first_rows)), np.nan)
    owners = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
    table[owners, slots] = np.concatenate([p.values * (UNITS[p.unit] / UNITS[first.unit]) for p in parts])
    order = first_rows.argsort()
    table, rows = table[:, order], first_rows[order]
    table = table[~np.isnan(table).all(axis=1)]
    absent = np.isnan(table)
    # Where the parts are written side by side, a blank is a gap. Where they take turns, it is the idle one.
    side_by_side = np.mean(~absent.any(axis=0)) > 0.5
    missing = absent.all(axis=0) | (side_by_side & absent.any(axis=0))

    def gather(name: str) -> Ints:
        return np.concatenate([getattr(part, name) for part in parts])[rows]

    return replace(
        first,
        lines=gather("lines"),
        days=gather("days"),
        seconds=gather("seconds"),
        offsets=None if first.offsets is None else gather("offsets"),
        durations=None if first.durations is None else gather("durations"),
        values=np.where(missing, np.nan, np.nansum(table, axis=0)),
        parts=table if len(table) else None,
    )


def _stamp_keys(readings: Readings) -> Ints:
    """A key for each reading: its stamp, its length, and how often that stamp came before."""
    stamps = readings.days * DAY + readings.seconds - (0 if readings.offsets is None else readings.offsets)
    if readings.durations is not None:
        stamps = stamps * 4096 + readings.durations // 60 % 4096
    order = stamps.argsort(kind="stable")
    repeats = np.empty(len(stamps), dtype=np.int64)
    repeats[order] = np.arange(len(stamps)) - stamps[order].searchsorted(stamps[order])
    keys: Ints = stamps * 1024 + np.minimum(repeats, 1023)
    return keys
