"""How alike two distributions are: equations (10) to (13)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, slots=True, kw_only=True)
class Similarity:
    """Both are 0 for equal distributions. OVER is 0 where a Kolmogorov-Smirnov test at 99% passes."""

    ksi_percent: float
    over_percent: float


def similarity(measured: ArrayLike, generated: ArrayLike) -> Similarity:
    """Integrate the distance between two samples' distribution functions exactly. NaN is left out.

    Raises ValueError for a sample of fewer than 35 values.
    """
    first, second = (np.asarray(sample, dtype=float).ravel() for sample in (measured, generated))
    first, second = np.sort(first[~np.isnan(first)]), np.sort(second[~np.isnan(second)])
    if min(len(first), len(second)) < 35:
        raise ValueError(
            "each sample needs at least 35 values, or the threshold 1.63 / sqrt(N) does not hold"
        )
    edges = np.union1d(first, second)
    if len(edges) == 1:
        return Similarity(ksi_percent=0.0, over_percent=0.0)
    below = [np.searchsorted(sample, edges[:-1], side="right") / len(sample) for sample in (first, second)]
    distance, widths = np.abs(below[0] - below[1]), np.diff(edges)
    threshold = 1.63 / math.sqrt(len(first))
    critical_area = threshold * (edges[-1] - edges[0])
    return Similarity(
        ksi_percent=float(100 * (distance @ widths) / critical_area),
        over_percent=float(100 * (np.maximum(distance - threshold, 0) @ widths) / critical_area),
    )
