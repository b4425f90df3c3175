"""The same-day adjustment: moving a baseline by how the event day ran before the event."""

from dataclasses import dataclass
from datetime import timedelta
from math import isfinite

from ._plugins import blaming_rule, find_rule
from ._presets import Strict
from ._series import HOUR


@dataclass(frozen=True, slots=True, kw_only=True)
class SameDayAdjustment(Strict):
    """Move the baseline by how the event day ran before the event.

    The window lasts `window` and ends `gap` before the event. "additive" adds the difference in mean
    power (KPX's SAA), held within ± `additive_cap` times the usual power if that is given. "ratio"
    multiplies by the ratio of energy, held within 1 ± `cap`. Any other `kind` names a rule given to
    `register_rule`. With `never_negative`, no adjusted baseline is below 0. Raises ValueError for an unknown
    kind, or a negative window, gap or cap.
    """

    kind: str = "additive"
    window: timedelta = 3 * HOUR
    gap: timedelta = HOUR
    cap: float = 0.2
    additive_cap: float | None = None
    never_negative: bool = False

    def __post_init__(self) -> None:
        if self.kind not in ("additive", "ratio") and find_rule("adjustment", self.kind) is None:
            raise ValueError(
                f"an adjustment is 'additive' or 'ratio', or a registered rule, not {self.kind!r}"
            )
        caps_are_valid = self.cap >= 0 and (self.additive_cap is None or self.additive_cap >= 0)
        if self.window <= timedelta(0) or self.gap < timedelta(0) or not caps_are_valid:
            raise ValueError("an adjustment needs a positive window, and a gap and a cap of 0 or more")
        if self.window + self.gap > timedelta(days=7):
            raise ValueError("an adjustment's window must start within a week of the event")


def compute_adjustment(
    rule: SameDayAdjustment, today_kwh: float, usual_kwh: float
) -> tuple[float, float, str | None]:
    """The kW to add, the ratio to multiply by and a note, from the energy in the window."""
    hours = rule.window / HOUR
    if rule.kind == "additive":
        wanted = round((today_kwh - usual_kwh) / hours, 9)
        limit = abs(wanted if rule.additive_cap is None else rule.additive_cap * usual_kwh / hours)
        add_kw = min(max(wanted, -limit), limit)
        note = f"the adjustment of {wanted:+.3f} kW is capped at {add_kw:+.3f}"
        return add_kw, 1.0, None if add_kw == wanted else note
    if rule.kind == "ratio":
        if usual_kwh <= 0:
            return 0.0, 1.0, "no same-day adjustment: the reference days used no energy in its window"
        wanted = today_kwh / usual_kwh
        ratio = min(max(wanted, 1 - rule.cap), 1 + rule.cap)
        return 0.0, ratio, None if ratio == wanted else f"the ratio {wanted:.3f} is capped at {ratio:g}"
    with blaming_rule("adjustment", rule.kind):
        add_kw, ratio = map(float, find_rule("adjustment", rule.kind)(today_kwh / hours, usual_kwh / hours))
    if not isfinite(add_kw + ratio):
        raise ValueError(f"the adjustment {rule.kind} must return finite numbers, not {add_kw} and {ratio}")
    return add_kw, ratio, None
