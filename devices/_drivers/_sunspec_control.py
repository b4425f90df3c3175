"""Commanding a SunSpec battery, and giving it back its own settings."""

import math
from collections.abc import Mapping

from .._log import log
from ._journal import Journal
from ._sunspec_map import Model, SunSpecMap

_WATTS = 1  # WSetMod
_LIMIT_BOTH_WAYS = 0b11  # StorCtl_Mod

# For each model: the point that turns control on, the timer, and all that we write besides the first.
_SWITCH = {704: "WSetEna", 124: "StorCtl_Mod"}
_TIMER = {704: "WSetRvrtTms", 124: "InOutWRte_RvrtTms"}
_SETTINGS = {
    704: (("WSet",), ("WSetMod",), ("WSetEnaRvrt",), ("WSetRvrtTms",)),
    124: (("OutWRte", "InWRte"), ("InOutWRte_RvrtTms",)),
}


class StorageControl:
    """Writes model 704's set point, or else closes model 124's window of rates to one value.

    Settings may live in flash, so a value that the device holds is written again only to feed its timer.
    """

    def __init__(
        self, device: SunSpecMap, journal: Journal, *, model: int | None, revert_seconds: int, step_s: float
    ) -> None:
        self._device, self._journal = device, journal
        self._numbers = (model,) if model else (704, 124)
        self._revert_seconds = revert_seconds
        self._feed_after_s = revert_seconds - 2 * step_s - 1  # so the timer outlasts one missed step
        self._fed_at = -math.inf
        self._warned_of_timer = False

    @property
    def journal_keys(self) -> set[str]:
        """The keys under which this device's settings may be in the journal."""
        return {self._key(number, name) for number in self._numbers for name in _written_points(number)}

    def choose_model(self, models: Mapping[int, Model]) -> Model:
        """Return the model that takes commands. Raises DeviceError if there is none."""
        for number in self._numbers:
            if number in models and models[number].get("WSet" if number == 704 else "WChaMax") is not None:
                return models[number]
        raise self._device.missing(f"storage control ({' or '.join(map(str, self._numbers))})")

    def warn_if_no_timer(self, model: Model) -> None:
        if model.get(_TIMER[model.id]) is None and not self._warned_of_timer:
            self._warned_of_timer = True
            log.warning(
                "%s has no fall-back timer (%s): if this process or the link dies, it keeps its last command",
                self._device.name,
                _TIMER[model.id],
            )

    def catch_up(self) -> None:
        self._journal.catch_up()

    async def set_power(self, battery_kw: float, solar_kw: float, monotonic: float) -> None:
        model = self.choose_model(await self._device.read(self._numbers))
        if not self._originals(model):
            held = {self._key(model.id, name): model.get(name) for name in _written_points(model.id)}
            # With no journal a command can still be recognised and ended, so a full disk stops no event.
            self._journal.remember({k: v for k, v in held.items() if v is not None}, must_store=False)
        # The timer is set first and control is enabled last, so that no old set point ever acts.
        command: list[dict[str, float]]
        if model.id == 704:
            settings = {"WSetEnaRvrt": 0, "WSetRvrtTms": self._revert_seconds, "WSetMod": _WATTS}
            command = [{"WSet": (battery_kw + solar_kw) * 1000}, {"WSetEna": 1}]  # of the whole inverter
        else:
            full_w = model.get("WChaMax")
            percent = max(-100.0, min(100.0, battery_kw * 1000 / full_w * 100)) if full_w else 0.0
            settings = {"InOutWRte_RvrtTms": self._revert_seconds}
            command = [{"OutWRte": percent, "InWRte": -percent}, {"StorCtl_Mod": _LIMIT_BOTH_WAYS}]
        for name, value in settings.items():
            if model.get(name) is not None:
                await model.update({name: value})
        feeds = model.get(_TIMER[model.id]) is not None and monotonic - self._fed_at >= self._feed_after_s
        for values in command:
            await model.update(values, always=feeds)
        if feeds:
            self._fed_at = monotonic

    async def release(self) -> None:
        """Restore what the journal holds, or else end a command that looks like ours."""
        model = self.choose_model(await self._device.read(self._numbers))
        switch, self._fed_at = _SWITCH[model.id], -math.inf
        if journalled := self._originals(model):
            originals = journalled
        elif self._holds_our_command(model):
            originals = {"WSet": 0} if model.id == 704 else {"OutWRte": 100, "InWRte": 100}
        else:
            return
        await model.update({switch: 0})
        for names in _SETTINGS[model.id]:
            if all(name in originals for name in names):
                await model.update({name: originals[name] for name in names})
        await model.update({switch: originals.get(switch, 0)})
        if journalled:
            self._journal.forget(*self.journal_keys)

    def _holds_our_command(self, model: Model) -> bool:
        if model.id == 124:
            closed = model.get("OutWRte") == -(model.get("InWRte") or 0)
            return closed and model.get("StorCtl_Mod") == _LIMIT_BOTH_WAYS
        return (
            model.get("WSetEna") == 1
            and model.get("WSetMod") in (None, _WATTS)
            and model.get("WSetRvrtTms") in (None, self._revert_seconds)
        )

    def _originals(self, model: Model) -> dict[str, float]:
        held = {name: self._journal.original(self._key(model.id, name)) for name in _written_points(model.id)}
        return {name: value for name, value in held.items() if value is not None}

    def _key(self, number: int, name: str) -> str:
        return f"{self._device.name}/sunspec/{number}/{name}"


def _written_points(number: int) -> list[str]:
    return [_SWITCH[number], *(name for names in _SETTINGS[number] for name in names)]
