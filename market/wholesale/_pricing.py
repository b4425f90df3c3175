"""The system-wide rows that both markets share, their penalised slacks, and prices from their duals."""

from dataclasses import dataclass

from .._solver import Floats, Model, Terms
from ._case import Case

_NUDGE_MW = 1e-5


@dataclass(frozen=True, slots=True)
class Balance:
    """One period's energy row and reserve (or regulation) row, with their slack variables."""

    energy: int
    reserve: int
    shortage: int
    surplus: int
    reserve_shortage: int

    @property
    def slacks(self) -> tuple[int, int, int]:
        return self.shortage, self.surplus, self.reserve_shortage


def add_balance(
    model: Model, case: Case, hours: float, supply: Terms, demand_mw: float, held: Terms, required_mw: float
) -> Balance:
    shortage = model.variable(cost=case.price_cap * hours)
    surplus = model.variable(cost=-case.lowest_price * hours)
    reserve_shortage = model.variable(cost=case.highest_reserve_price * hours)
    energy = model.equation([*supply, (shortage, 1), (surplus, -1)], demand_mw)
    reserve = model.row([*held, (reserve_shortage, 1)], lower=required_mw)
    return Balance(energy, reserve, shortage, surplus, reserve_shortage)


def marginal_prices(
    model: Model, balances: list[Balance], hours: float, schedule: Floats
) -> tuple[list[float], list[float]]:
    """Energy and reserve prices with the commitment of `schedule` fixed. The slacks cap them.

    Where demand ends exactly on a step of the supply curve, any price between the two steps is a dual. A
    nudge to demand picks the cost of the next MW, or that of the last one where the next could not be served.
    """
    fixed = {index: float(round(schedule[index])) for index in model.integers}
    demands = [model.row_lower[balance.energy] for balance in balances]

    def solve(nudges: list[float]) -> tuple[Floats, Floats]:
        for balance, demand, nudge in zip(balances, demands, nudges, strict=True):
            model.row_lower[balance.energy] = model.row_upper[balance.energy] = demand + nudge
        solution = model.solve(relax=True, fixed=fixed)
        return solution.values, solution.duals

    def is_newly_used(slack: int) -> bool:
        return bool(values[slack] > _NUDGE_MW / 10 > schedule[slack])

    values, duals = solve([_NUDGE_MW] * len(balances))
    full = [
        is_newly_used(balance.shortage) or is_newly_used(balance.reserve_shortage) for balance in balances
    ]
    if any(full):
        values, duals = solve([-_NUDGE_MW if is_full else _NUDGE_MW for is_full in full])
    return (
        [round_off_noise(duals[balance.energy] / hours) for balance in balances],
        [round_off_noise(duals[balance.reserve] / hours) for balance in balances],
    )


def round_off_noise(value: float) -> float:
    """Drop the solver's noise, and the sign of a zero."""
    return round(float(value), 8) + 0.0


def total(terms: Terms, values: Floats) -> float:
    return round_off_noise(sum(values[variable] * coefficient for variable, coefficient in terms))
