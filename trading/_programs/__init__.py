"""One module for each way of buying a reduction, and the table in which the rest of trading finds them."""

from collections.abc import Mapping

from .._model._program_type import ProgramType
from .._settlement._lines import StatementDraft
from ._emergency import EmergencyType
from ._forward import ForwardType
from ._nominated import NominatedType
from ._reliability import ReliabilityType
from ._spot import SpotType
from ._test_events import RehearsalType

PROGRAM_TYPES: Mapping[str, ProgramType[StatementDraft]] = {
    each.name: each
    for each in (
        EmergencyType(),
        ReliabilityType(),
        NominatedType(),
        ForwardType(),
        SpotType(),
        RehearsalType(),
    )
}
