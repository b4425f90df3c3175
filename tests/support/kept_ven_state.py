"""The VEN that tests/fixtures/write_ven_state.py runs, and that opens its files again."""

from scripted_vtn import MINUTE, T0

from negawatt.schemas import Unit


def kept_ven(vtn, state):
    ven = vtn.ven(state=state, resources=["pump", "hvac"])

    @ven.report("energy", unit=Unit.KWH, every=MINUTE, cumulative=True)
    async def total():
        return 1000 + 2 * (vtn.clock.now() - T0) / MINUTE

    return ven
