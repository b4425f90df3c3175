"""Running totals: telling them from energy, and taking their differences past a meter's faults."""

import numpy as np

from .._series import Bools, Floats, Ints
from ._model import MeterFileError, ReadContext, Readings, RegisterFaultKind

# A rise this many times the meter's usual high one is no energy.
_JUMP = 50

Fault = tuple[RegisterFaultKind, int, int]  # and the first and the last reading that it lies between


def is_register(readings: Readings, stamps: Ints, context: ReadContext) -> bool:
    """Whether the values are a running total. Raises MeterFileError if they only look like one."""
    is_energy = readings.unit.endswith("h")
    if context.register and not is_energy:
        raise MeterFileError(
            f"a register counts energy, and these values are in {readings.unit}: give its unit of energy, "
            f"as --unit {readings.unit}h",
            option="unit",
        )
    if context.register is not None:
        return context.register
    order = stamps.argsort(kind="stable")
    parts = [readings.values] if readings.parts is None else readings.parts
    evidence = max(_register_evidence(part[order], readings.named_register and is_energy) for part in parts)
    if readings.named_register and is_energy and evidence > 1:
        return True
    doubt = "the values keep rising, as a register's running total does"
    if evidence > (1 if is_energy else 2):
        unit = "" if is_energy else f" and its unit of energy, as --unit {readings.unit}h,"
        raise MeterFileError(
            f"{doubt}: give --register{unit} to take differences, or --no-register", option="register"
        )
    if evidence and is_energy:
        context.assumptions["register"] = (
            f"{doubt}; read as energy in each interval. --register or --no-register settles it"
        )
    return False


def _register_evidence(values: Floats, is_named: bool) -> int:
    """How much values in time order look like a register's: 0 not, 1 a little, 2 much, 3 beyond doubt."""
    values = values[np.nan_to_num(values) != 0]  # a register that drops out reads 0
    changes = np.diff(values)
    rises, falls = changes[changes > 0], np.count_nonzero(changes < 0)
    if not len(rises):
        return 0
    # A load goes down about as often as up. A register dwarfs its steps, and falls only by a fault.
    dwarfs_steps = np.median(values) > 20 * np.median(rises)
    is_uneven = len(np.unique(rises.round(6))) > 4
    if falls > len(rises) / (8 if dwarfs_steps or is_uneven else 200) + (dwarfs_steps and len(rises) >= 7):
        return 0
    if len(rises) < len(changes) / 10 and not (dwarfs_steps and len(rises) >= 7):
        return 0
    if len(rises) >= 23 and is_uneven and dwarfs_steps:
        return 3
    if (len(rises) >= 23 and (is_uneven or is_named)) or (dwarfs_steps and (is_named or len(rises) >= 7)):
        return 2
    return int(len(rises) >= 7 or (len(rises) >= 2 and (is_named or dwarfs_steps)))


def take_differences(totals: Floats) -> tuple[Floats, list[Fault]]:
    """The energy between each reading and the next, and the faults. What a fault spans is left missing."""
    energy = np.diff(totals).round(9)
    places = np.flatnonzero(~np.isnan(totals))
    values = totals[places]
    changes = np.diff(values)
    rates = changes / np.diff(places)
    faults: list[Fault] = []
    done = 0
    for index in np.flatnonzero((changes < 0) | _find_jumps(rates, values)).tolist():
        if index >= done:
            kind, first, done = _explain_fault(values, index)
            faults.append((kind, int(places[first]), int(places[done])))
            energy[places[first] : places[done]] = np.nan
    return energy, faults


def _find_jumps(rates: Floats, values: Floats) -> Bools:
    """Rises far beyond both the usual ones and their neighbours, as when a used meter is put in."""
    rises = np.sort(rates[rates > 0])
    if len(rises) < 2:
        return np.zeros(len(rates), dtype=bool)
    usual = rises[min(int(len(rises) * 0.9), len(rises) - 2) if len(rises) > 20 else (len(rises) - 1) // 2]
    around = np.pad(rates, 1)
    is_alone = rates > _JUMP * np.maximum(around[:-2], around[2:])
    jumps: Bools = (rates > _JUMP * usual) & (is_alone | (values[:-1] == 0) | (rates > _JUMP**2 * usual))
    return jumps


def _explain_fault(values: Floats, index: int) -> tuple[RegisterFaultKind, int, int]:
    """What happened after the reading at `index`, and the good readings on either side of it."""
    before, after, later = values[index], values[index + 1], values[index + 1 :]
    if after > before:
        if before == 0:  # the file starts in a drop-out
            return "drop-out", index - _leading_zeros(values[index::-1]) + 1, index + 1
        back = np.flatnonzero((later >= before) & (later < (before + after) / 2))
        return "jump", index, index + 1 + (int(back[0]) if len(back) else 0)
    # A register that recovers does so in one step. A new one has to count its way up.
    recovered = np.flatnonzero(later >= before)
    if len(recovered) and later[recovered[0]] - later[recovered[0] - 1] > 0.9 * (before - after):
        return "drop-out", index, index + 1 + int(recovered[0])
    if (zeros := _leading_zeros(later)) > 1 or zeros == len(later):
        return "drop-out", index, min(index + 1 + zeros, len(values) - 1)
    full = 10.0 ** np.ceil(np.log10(max(before, 1)))
    return "rollover" if before > 0.99 * full and after < 0.01 * full else "replacement", index, index + 1


def _leading_zeros(values: Floats) -> int:
    return int(np.argmax(np.append(values, 1) != 0))
