"""Exact amounts: conversion, rounding, and splitting without losing a unit."""

import math
from collections.abc import Mapping
from decimal import ROUND_HALF_UP, Decimal, InvalidOperation
from typing import TypeVar

K = TypeVar("K")
Number = Decimal | int | float | str

ZERO, ONE = Decimal(0), Decimal(1)
_LARGEST = Decimal("1e15")


def exact(value: Number, name: str, *, signed: bool = False) -> Decimal:
    """A number as a Decimal. A float counts as the digits that it prints as."""
    try:
        number = Decimal(str(value))
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite() or abs(number) >= _LARGEST or (number < 0 and not signed):
        raise ValueError(f"{name} must be a number{'' if signed else ' of 0 or more'}, not {value!r}")
    return number


def round_to(amount: Decimal, unit: Decimal) -> Decimal:
    """Round to a multiple of `unit`, halves away from zero."""
    return int((amount / unit).to_integral_value(ROUND_HALF_UP)) * unit


def plain(number: Decimal) -> str:
    return f"{round_to(number, Decimal('1e-9')).normalize():f}"


def share(total: Number, weights: Mapping[K, Number], *, unit: Number = 1) -> dict[K, Decimal]:
    """Split `total` in proportion to `weights`, in multiples of `unit`, so that the parts add up exactly.

    Units left over go to the largest remainders; a tie goes to the key that sorts first as text.
    Raises ValueError if `total` is no multiple of `unit`, or a weight is negative, or none is above 0.
    """
    amount, step = exact(total, "the total", signed=True), exact(unit, "the unit")
    if not step or amount % step:
        raise ValueError(f"{amount} is not a whole number of units of {step}")
    ratios = {
        key: exact(weight, f"the weight of {key}").as_integer_ratio() for key, weight in weights.items()
    }
    # Whole numbers over one denominator are as exact as fractions, and many times quicker to sort.
    common = math.lcm(*{denominator for _, denominator in ratios.values()})
    parts = {key: numerator * (common // denominator) for key, (numerator, denominator) in ratios.items()}
    units, whole = int(abs(amount) / step), sum(parts.values())
    if not whole:
        if units:
            raise ValueError(f"{amount} cannot be shared: no weight is above 0")
        return dict.fromkeys(parts, ZERO)
    counts = {key: units * part // whole for key, part in parts.items()}
    by_remainder = sorted(parts, key=lambda key: (-(units * parts[key] % whole), str(key)))
    for key in by_remainder[: units - sum(counts.values())]:
        counts[key] += 1
    return {key: (-count if amount < 0 else count) * step for key, count in counts.items()}
