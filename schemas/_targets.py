"""Whom an event, an opt or a data point concerns."""

import operator
from dataclasses import dataclass
from typing import Annotated

from ._layout import ONLY_2B, OPAQUE


@dataclass(frozen=True, slots=True, kw_only=True)
class TransportInterface:
    """A stretch of the grid between a point of receipt and a point of delivery."""

    point_of_receipt: Annotated[str, "power:pointOfReceipt"]
    point_of_delivery: Annotated[str, "power:pointOfDelivery"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Target:
    """Criteria that combine by OR. An empty target is false, and means the whole VEN.

    Service areas and locations are `gml:FeatureCollection` elements, as XML.
    """

    aggregated_pnodes: Annotated[tuple[str, ...], "power:aggregatedPnode*/power:node", ONLY_2B] = ()
    device_classes: Annotated[tuple[str, ...], "power:endDeviceAsset*/power:mrid", ONLY_2B] = ()
    meters: Annotated[tuple[str, ...], "power:meterAsset*/power:mrid", ONLY_2B] = ()
    pnodes: Annotated[tuple[str, ...], "power:pnode*/power:node", ONLY_2B] = ()
    service_areas: Annotated[tuple[str, ...], "emix:serviceArea*/gml:FeatureCollection", OPAQUE, ONLY_2B] = ()
    service_delivery_points: Annotated[
        tuple[str, ...], "power:serviceDeliveryPoint*/power:node", ONLY_2B
    ] = ()
    service_locations: Annotated[
        tuple[str, ...], "power:serviceLocation*/gml:FeatureCollection", OPAQUE, ONLY_2B
    ] = ()
    transport_interfaces: Annotated[tuple[TransportInterface, ...], "power:transportInterface*", ONLY_2B] = ()
    group_ids: Annotated[tuple[str, ...], "ei:groupID*"] = ()
    group_names: Annotated[tuple[str, ...], "ei:groupName*", ONLY_2B] = ()
    resource_ids: Annotated[tuple[str, ...], "ei:resourceID*"] = ()
    ven_ids: Annotated[tuple[str, ...], "ei:venID*"] = ()
    party_ids: Annotated[tuple[str, ...], "ei:partyID*"] = ()

    def __bool__(self) -> bool:
        return any(_target_fields(self))

    def matches(self, properties: "Target") -> bool:
        """Say whether something with these properties is targeted."""
        return not self or any(  # rule 22
            not set(getattr(self, name)).isdisjoint(getattr(properties, name)) for name in self.__slots__
        )


_target_fields = operator.attrgetter(*Target.__slots__)
