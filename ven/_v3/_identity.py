"""Who this VEN is at its VTN, and which of the VTN's targets mean it."""

from dataclasses import dataclass

from ...schemas import Profile, v3
from ...schemas.v3._names import RESOURCE_PREFIX, VEN_PREFIX, fit_name, target_names
from .._model._scope import Scope
from ._api import UNAVAILABLE, VtnApi, tolerating


@dataclass(frozen=True, slots=True)
class Identity:
    """The VEN's names, and the targets that its VTN has granted it and its resources, in their 3.1 form."""

    ven_id: str
    names: frozenset[str]
    grants: tuple[str, ...] = ()
    is_known: bool = True
    """False while the VTN has failed to say."""
    is_audience_chosen: bool = False
    """True under Negawatt's VTN, which shows a VEN only its own events, in 3.0 too."""

    def targets(self, scope: Scope) -> list[str]:
        """List what to ask for of a VTN that shows only the targets that are named."""
        return list(dict.fromkeys([*self.grants, *map(fit_name, scope.properties.group_ids)]))

    def is_targeted(self, event: v3.Event, profile: Profile, scope: Scope) -> bool:
        """Whether an event is for this VEN. A 3.1 VTN has chosen the audience, and so has Negawatt's."""
        if profile is Profile.V3_1 or self.is_audience_chosen:
            return True
        names = set(target_names(event.targets))
        vens = {each for each in names if each.startswith(VEN_PREFIX)}
        own_vens = {fit_name(VEN_PREFIX + each) for each in self.names}
        if vens and vens.isdisjoint(own_vens):
            return False
        kinds = ("VEN_NAME", "GROUP", "RESOURCE_NAME")
        narrowing = target_names(
            each for each in event.targets if isinstance(each, str) or each.type in kinds
        )
        own = {*own_vens, *self.targets(scope), *scope.properties.group_names}
        return not narrowing or not own.isdisjoint(narrowing) or bool(resources_among(narrowing, scope))


def resources_among(targets: tuple[str, ...], scope: Scope) -> list[str]:
    """List the VEN's resources that these targets name."""
    own = dict.fromkeys([*scope.resources, *sorted(scope.reported)])
    return [each for each in own if each in targets or fit_name(RESOURCE_PREFIX + each) in targets]


async def identify(api: VtnApi, name: str, given_id: str | None) -> Identity:
    """Find this VEN's `ven` object, or create it. A VEN does without one where its VTN allows neither."""
    ven = None
    if api.client_id is not None:
        ven = await _find_ven(api, name)
        if ven is None:
            with tolerating(409, *UNAVAILABLE):
                created = await api.post("vens", v3.Ven(name=fit_name(name)))
                ven = next(iter(api.read_each(v3.Ven, [created])), None)
    ven_id = (ven and ven.id) or given_id or api.client_id or name
    names = frozenset(filter(None, (name, ven_id, given_id, ven.name if ven else None)))
    if ven is None or ven.id is None:
        return Identity(ven_id, names)
    resources = list(ven.resources)
    with tolerating(200, *UNAVAILABLE):
        if api.profile is Profile.V3_1:
            listing = await api.list_all("resources", venID=ven.id)
        else:
            listing = await api.list_all(f"vens/{ven.id}/resources")
        resources += api.read_each(v3.Resource, listing.documents)
    own = [each for each in resources if each.ven_id in (None, ven.id)]
    granted = [*ven.targets, *(target for each in own for target in each.targets)]
    if api.profile is Profile.V3_0:
        granted += [RESOURCE_PREFIX + each.name for each in own]
    return Identity(ven_id, names, target_names(granted))


async def _find_ven(api: VtnApi, name: str) -> v3.Ven | None:
    with tolerating(200, *UNAVAILABLE):
        is_private = api.profile is Profile.V3_1  # so the list has only our own, whatever its name
        listing = await (api.list_all("vens") if is_private else api.list_all("vens", venName=fit_name(name)))
        vens = api.read_each(v3.Ven, listing.documents)
        matching = [each for each in vens if each.client_id == api.client_id]
        matching += [each for each in vens if each.name == fit_name(name)]
        return next(iter(matching), vens[0] if is_private and len(vens) == 1 else None)
    return None
