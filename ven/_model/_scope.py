"""Which events and signals concern this VEN, and which of its resources."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields

from ...schemas import (
    Code,
    Event,
    Signal,
    SignalName,
    SignalType,
    Target,
    Unit,
    check_event,
    normalize_market_context,
)
from .._types import Decline, Resource

_STANDARD = frozenset(SignalName)
_PROPERTIES = [each.name for each in fields(Target)]


@dataclass(frozen=True, slots=True, kw_only=True)
class Interest:
    """The signals that one handler can follow."""

    name: str
    types: frozenset[SignalType] = frozenset()
    unit: Unit | None = None
    resource: str | None = None

    def takes(self, signal: Signal) -> bool:
        if signal.canonical_name != self.name or (self.types and signal.type not in self.types):
            return False
        try:
            self.rescale(0, signal)
        except ValueError:
            return False
        return True

    def rescale(self, value: float, signal: Signal) -> float:
        if self.unit is None:
            return value
        if signal.unit is None:
            raise ValueError("the signal has no unit")
        return signal.unit.convert(value, self.unit)


@dataclass(slots=True, kw_only=True)
class Scope:
    """What the VEN has declared itself to be. An event must target some of it, or nothing at all."""

    resources: dict[str, Resource] = field(default_factory=dict)
    reported: set[str] = field(default_factory=set)
    """Resources named in our reports. To target one that is not in `resources` is to target all."""
    properties: Target = field(default_factory=Target)
    market_contexts: Sequence[str] = ()
    other_signals: frozenset[str] = frozenset()
    interests: list[Interest] = field(default_factory=list)

    def refusal(self, event: Event, ven_id: str) -> Decline | None:
        """Why the event cannot be run here, if it cannot (rule 48)."""
        contexts = {normalize_market_context(each) for each in self.market_contexts}  # rule 512
        if contexts and normalize_market_context(event.market_context) not in contexts:
            return Decline(Code.TARGET_MISMATCH, f"the VEN is not in the program {event.market_context}")
        if not self._is_targeted(event.target, ven_id):
            reason = f"neither the VEN nor a group or resource that it declares is {_named(event.target)}"
            return Decline(Code.TARGET_MISMATCH, reason)
        for fault in check_event(event):
            if fault.code:
                return Decline(fault.code, str(fault))
        for signal in event.signals:
            resources = self.resources_of(event, signal)
            if resources is not None and not resources:  # rule 112
                return Decline(Code.DEPLOYMENT_ERROR, f"no resource is of a class that {signal.name} targets")
            if not self._supports(signal, resources):  # rule 109
                form = f"{signal.name} of type {signal.type}" + (f" in {signal.unit}" if signal.unit else "")
                return Decline(Code.SIGNAL_NOT_SUPPORTED, f"the VEN has no handler for {form}")
        return None

    def resources_of(self, event: Event, signal: Signal | None = None) -> list[str] | None:
        """The resources concerned, or None for the whole of a VEN that has declared none."""
        if not self.resources:
            return None
        # VTNs put the venID beside resource IDs, and then mean those resources alone.
        named = [
            each
            for each in self.resources.values()
            if each.resource_id in event.target.resource_ids
            or each.device_class in event.target.device_classes
        ]
        classes = signal.target.device_classes if signal and signal.target else ()
        return [  # rule 111
            each.resource_id
            for each in named or self.resources.values()
            if not classes or each.device_class in classes
        ]

    def _is_targeted(self, target: Target, ven_id: str) -> bool:
        own: dict[str, Iterable[object]] = {name: getattr(self.properties, name) for name in _PROPERTIES}
        own["ven_ids"] = [ven_id]
        own["resource_ids"] = [*self.properties.resource_ids, *self.resources, *self.reported]
        own["device_classes"] = [
            *self.properties.device_classes,
            *(each.device_class for each in self.resources.values() if each.device_class),
        ]
        return not target or any(  # rule 22
            not set(getattr(target, name)).isdisjoint(own[name]) for name in _PROPERTIES
        )

    def _supports(self, signal: Signal, resources: list[str] | None) -> bool:
        name = signal.canonical_name
        if name in self.other_signals or (not self.interests and name in _STANDARD):
            return True
        return any(
            each.takes(signal) and (each.resource is None or each.resource in (resources or ()))
            for each in self.interests
        )


def _named(target: Target) -> str:
    kinds = (f"{name} {list(wanted[:3])}" for name in _PROPERTIES if (wanted := getattr(target, name)))
    return f"among {' or '.join(kinds):.200}"
