"""How a check on one message is declared."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from .._message import Message, Role
from .._rules import LAST_RULE_OF_2A
from .._transcript import Transcript
from .._xml import Node

# A check yields one verdict for each thing that it looked at: whether it was right, where, and what to say if
# not. One that yields nothing has judged nothing, and does not count as passed.
Verdicts = Iterator[tuple[object, Node | None, str]]
Judge = Callable[[Message, Transcript], Verdicts]

DEVICE_CLASSES = frozenset(
    "Thermostat Strip_Heater Baseboard_Heater Water_Heater Pool_Pump Sauna Hot_tub Smart_Appliance "  # noqa: SIM905
    "Irrigation_Pump Managed_Commercial_and_Industrial_Loads Simple_Residential_On_Off_Loads "
    "Exterior_Lighting Interior_Lighting Electric_Vehicle Generation_Systems Load_Control_Switch "
    "Smart_Inverter EVSE RESU Energy_Management_System Smart_Energy_Module Storage".split()
)
EVENT_ONLY_PROPERTIES = ("tolerance", "x-eiNotification", "x-eiRampUp", "x-eiRecovery")


@dataclass(frozen=True, slots=True)
class Check:
    id: str
    title: str
    rules: tuple[int, ...]
    senders: tuple[Role, ...]
    payloads: tuple[str, ...]  # none means all
    level: str
    judge: Judge

    def applies_to(self, sender: Role, profile: str) -> bool:
        return sender in self.senders and (profile != "2.0a" or max(self.rules, default=0) <= LAST_RULE_OF_2A)


CHECKS: dict[str, Check] = {}


def check(
    rules: int | tuple[int, ...], senders: Role | tuple[Role, ...], *payloads: str, level: str = "must"
) -> Callable[[Judge], Judge]:
    """Register a check. The function's name is its ID, and the docstring's first line its title."""

    def register(judge: Judge) -> Judge:
        check_id = "message." + judge.__name__.replace("_", "-")
        CHECKS[check_id] = Check(
            check_id,
            (judge.__doc__ or "").partition("\n")[0].rstrip("."),
            (rules,) if isinstance(rules, int) else rules,
            (senders,) if isinstance(senders, Role) else senders,
            payloads,
            level,
            judge,
        )
        return judge

    return register


def only_device_classes(holder: Node, name: str) -> Verdicts:
    """The shape shared by rules 111, 209 and 307, under which even an empty element is wrong."""
    target = holder.one(name)
    yield target is None or target.all("*"), target, f"{name} is empty, and must then be left out"
    for child in target.all("*") if target else ():
        mrid = child.text("mrid")
        if child.name != "endDeviceAsset":
            yield False, child, f"{name} may hold only endDeviceAsset, not {child.name}"
        else:
            yield mrid in DEVICE_CLASSES or mrid.startswith("x-"), child, f"{mrid!r} is no device class"


def numbered(intervals: Iterable[Node]) -> Verdicts:
    for position, interval in enumerate(intervals):
        uid = interval.text("uid/text")
        found = f"has uid {uid!r}" if uid else "has no uid"
        right = interval.number("uid/text") == position
        yield right, interval.one("uid") or interval, f"the interval at position {position} {found}"


def distinct(nodes: Iterable[Node], path: str) -> Verdicts:
    seen = set()
    for node in nodes:
        value = node.text(path)
        yield value not in seen, node.one(path), f"{path.rpartition('/')[2]} {value!r} occurs twice"
        seen.add(value)


def none_of(holder: Node, names: Iterable[str], where: str) -> Verdicts:
    for name in names:
        yield not holder.has(name), holder.one(name), f"{where} must have no {name}"
