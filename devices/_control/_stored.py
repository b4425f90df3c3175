"""What a battery's control keeps over a restart: the billed peaks, and its forecast's past days."""

import math
from collections.abc import Mapping
from datetime import date
from pathlib import Path

import numpy as np

from .._files import DAMAGE, read_json, replace_json, set_aside
from .._log import log
from ._load_forecast import QUARTERS, LoadHistory

_PEAKS_FORMAT = 1
_HISTORY_FORMAT = 1
_RETRY_S = 900.0


class _StoredFile:
    """A fault of the disk must not stop the control, so a write that fails is tried again later."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._due = math.inf
        self._failing = False

    def _document(self) -> object:
        raise NotImplementedError

    def _save(self, monotonic: float, *, changed: bool) -> None:
        if changed and not self._failing:
            self._due = monotonic
        if self._path is None or monotonic < self._due:
            return
        try:
            replace_json(self._path, self._document())
        except OSError as error:
            if not self._failing:
                log.error("cannot write %s (%s): a restart will forget this", self._path, error.strerror)
            self._due, self._failing = monotonic + _RETRY_S, True
        else:
            self._due, self._failing = math.inf, False


class PeaksFile(_StoredFile):
    """The file is `{"format": 1, "peaks_kw": {"2027-07": 570.2}}`.

    Raises ValueError if it cannot be read, unless `recover` is set.
    """

    def __init__(self, path: Path | None, *, recover: bool) -> None:
        super().__init__(path)
        self.peaks_kw: dict[date, float] = {}
        if path is None:
            return
        try:
            for month, peak_kw in read_json(path, _PEAKS_FORMAT)["peaks_kw"].items():
                if not 0 <= peak_kw < math.inf:
                    raise ValueError(f"{month} has the peak {peak_kw}")
                self.peaks_kw[date.fromisoformat(f"{month}-01")] = float(peak_kw)
        except FileNotFoundError:
            pass
        except DAMAGE as error:
            if not recover:
                raise ValueError(
                    f"peaks_file cannot be read: {path} ({error}); mend it or remove it"
                ) from None
            set_aside(path, error, "the battery may defend a demand that is billed anyway")

    def keep(self, peaks_kw: Mapping[date, float], above_kw: float, monotonic: float) -> float | None:
        """Store each month's peak that is over `above_kw`, and return the highest that is new."""
        raised = {
            month: rounded_kw
            for month, peak_kw in peaks_kw.items()
            if (rounded_kw := round(peak_kw, 1)) > max(above_kw, self.peaks_kw.get(month, 0.0))
        }
        self.peaks_kw |= raised
        self._save(monotonic, changed=bool(raised))
        return max(raised.values(), default=None)

    def _document(self) -> object:
        months = {f"{month:%Y-%m}": peak_kw for month, peak_kw in sorted(self.peaks_kw.items())}
        return {"format": _PEAKS_FORMAT, "peaks_kw": months}


class HistoryFile(_StoredFile):
    """The file is `{"format": 1, "days_kw": {"2027-07-06": [96 loads]}}`, written once a day."""

    def __init__(self, path: Path | None, history: LoadHistory) -> None:
        super().__init__(path)
        self._history = history
        try:
            for day, loads in (read_json(path, _HISTORY_FORMAT)["days_kw"] if path else {}).items():
                loads_kw = np.array(loads, dtype=float)
                if loads_kw.shape != (QUARTERS,) or not np.isfinite(loads_kw).all():
                    raise ValueError(f"{day} has not {QUARTERS} numbers")
                history.add_day(date.fromisoformat(day), loads_kw)
        except FileNotFoundError:
            pass
        except DAMAGE as error:
            assert path is not None
            set_aside(path, error, "the forecast learns the site's days afresh")
        self._revision = history.revision

    def keep(self, monotonic: float) -> None:
        self._save(monotonic, changed=self._revision != self._history.revision)
        self._revision = self._history.revision

    def _document(self) -> object:
        days = {day.isoformat(): kw.round(3).tolist() for day, kw in self._history.days.items()}
        return {"format": _HISTORY_FORMAT, "days_kw": days}
