"""Which events and signals concern this VEN, and which of its resources."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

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
from .._types import Resource

_STANDARD = frozenset(SignalName)
_PROPERTIES = [each.name for each in fields(Target)]
_MANDATORY = {  # rule 510, besides SIMPLE
    (SignalName.ELECTRICITY_PRICE, SignalType.PRICE),
    (SignalName.LOAD_DISPATCH, SignalType.SETPOINT),
}


class Rejection(NamedTuple):
    """Why the VEN opts out of an event without asking its handlers, and the code of that answer."""

    code: int
    reason: str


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
        if self.name == SignalName.SIMPLE and not self.types and signal.type != SignalType.LEVEL:
            return False  # it is no level, so only a handler that names its type knows its meaning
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
    takes_other_payloads: bool = False
    """There is a handler for OpenADR 3's text and curves."""

    def is_in_program(self, market_context: str) -> bool:
        contexts = {normalize_market_context(each) for each in self.market_contexts}  # rule 512
        return not contexts or normalize_market_context(market_context) in contexts

    def rejection_of_payloads(self, event: Event, other_types: Sequence[str]) -> Rejection | None:
        """Return why an OpenADR 3 event cannot be run here. Payloads with no handler are passed over."""
        resources = self.resources_of(event)
        taken = tuple(each for each in event.signals if self._supports(each, resources))
        if taken or not self.is_in_program(event.market_context):
            return self.rejection_of(replace(event, signals=taken), "")
        if not self.interests or (other_types and self.takes_other_payloads):
            return None
        forms = ", ".join([*map(_describe_signal, event.signals), *other_types])
        return Rejection(Code.SIGNAL_NOT_SUPPORTED, f"the VEN has no handler for {forms}")

    def rejection_of(self, event: Event, ven_id: str) -> Rejection | None:
        """Return why the event cannot be run here, if it cannot (rule 48)."""
        if not self.is_in_program(event.market_context):
            return Rejection(Code.TARGET_MISMATCH, f"the VEN is not in the program {event.market_context}")
        if not self._is_targeted(event.target, ven_id):
            wanted = _describe_target(event.target)
            reason = f"neither the VEN nor a group or resource that it declares is {wanted}"
            return Rejection(Code.TARGET_MISMATCH, reason)
        for fault in check_event(self._with_named_types_as_private(event)):
            if fault.code:
                return Rejection(fault.code, str(fault))
        rejection = None
        for signal in event.signals:
            resources = self.resources_of(event, signal)
            if resources is not None and not resources:  # rule 112
                return Rejection(
                    Code.DEPLOYMENT_ERROR, f"no resource is of a class that {signal.name} targets"
                )
            if not self._supports(signal, resources):  # rule 109
                rejection = Rejection(Code.OK, f"the VEN has no handler for {_describe_signal(signal)}")
                if not self._must_receive(signal):
                    return rejection._replace(code=Code.SIGNAL_NOT_SUPPORTED)
        return rejection

    def _must_receive(self, signal: Signal) -> bool:
        """Whether rule 510 has the VEN receive this signal with no error, though it then opts out."""
        followed = {each.name for each in self.interests}
        return (
            (signal.canonical_name, signal.type) in _MANDATORY
            and SignalName.SIMPLE in followed
            and signal.canonical_name not in followed
        )

    def _with_named_types_as_private(self, event: Event) -> Event:
        """Exempt from rule 104 each SIMPLE signal of another type that a handler asks for by that type."""
        signals = tuple(
            replace(signal, name="x-SIMPLE")
            if signal.canonical_name == SignalName.SIMPLE
            and signal.type != SignalType.LEVEL
            and any(each.takes(signal) for each in self.interests)
            else signal
            for signal in event.signals
        )
        return replace(event, signals=signals)

    def resources_of(self, event: Event, signal: Signal | None = None) -> list[str] | None:
        """Return the resources concerned, or None for the whole of a VEN that has declared none."""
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


def _describe_signal(signal: Signal) -> str:
    return f"{signal.name} of type {signal.type}" + (f" in {signal.unit}" if signal.unit else "")


def _describe_target(target: Target) -> str:
    kinds = (f"{name} {list(wanted[:3])}" for name in _PROPERTIES if (wanted := getattr(target, name)))
    return f"among {' or '.join(kinds):.200}"
