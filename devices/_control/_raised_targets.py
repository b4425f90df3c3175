"""The demands that have raised a site's target, on disk, because they are still billed after a restart."""

import json
import math
from collections.abc import Mapping
from datetime import date
from pathlib import Path

from .._drivers._journal import replace_json
from ._supervision import log

_FORMAT = 1


class RaisedTargets:
    """The file is `{"format": 1, "peaks_kw": {"2027-07": 570.2}}`. With no path, they are only logged."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.peaks_kw: dict[date, float] = {}
        if path is None:
            return
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != _FORMAT:
                raise ValueError(f"it has format {stored['format']}, and this version reads {_FORMAT}")
            for month, peak_kw in stored["peaks_kw"].items():
                if not 0 <= peak_kw < math.inf:
                    raise ValueError(f"{month} has the peak {peak_kw}")
                self.peaks_kw[date.fromisoformat(f"{month}-01")] = float(peak_kw)
        except FileNotFoundError:
            pass
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise ValueError(f"peaks_file cannot be read: {path} ({error}); mend it or remove it") from None

    def note(self, peaks_kw: Mapping[date, float], target_kw: float) -> None:
        """Keep each month's peak that is over the target. A fault of the disk must not stop the control."""
        news = {
            month: rounded_kw
            for month, peak_kw in peaks_kw.items()
            if (rounded_kw := round(peak_kw, 1)) > max(target_kw, self.peaks_kw.get(month, 0.0))
        }
        if not news:
            return
        log.warning("the target of %g kW was not held, and is now %.1f kW", target_kw, max(news.values()))
        self.peaks_kw |= news
        if self._path is not None:
            months = {f"{month:%Y-%m}": peak_kw for month, peak_kw in sorted(self.peaks_kw.items())}
            try:
                replace_json(self._path, {"format": _FORMAT, "peaks_kw": months})
            except OSError as error:
                log.error("cannot write %s (%s): a restart will forget this", self._path, error.strerror)
