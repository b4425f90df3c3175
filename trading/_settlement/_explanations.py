"""Says in words how the money for an order came about. A customer is told of its own sites alone."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from datetime import date

from .._model._rulebook import Rulebook
from .._model._slots import SLOT
from .._model._statements import OrderSettlement, SettledSite, StatementLine
from .._model._trades import Figures, Order
from ._figures import sum_metered, sum_sites
from ._ledger import Party
from ._lines import StatementDraft
from ._reconciliation import Explanation

MOST_SITES_TOLD = 20

_QUALITY_NOTES = {
    "estimated": "the load is estimated for {}",
    "missing": "there is no meter data for {}",
    "suspect": "the meter data for {} is suspect, and was not used",
}


def kwh(value: float | None) -> str:
    return f"{value or 0:z,.1f}".removesuffix(".0") + " kWh"


class OrderExplainer:
    """Explains each party's statement for one order."""

    def __init__(
        self,
        rulebook: Rulebook,
        order: Order,
        settlement: OrderSettlement,
        sites: Mapping[str, SettledSite],
        draft: StatementDraft,
        lines: Mapping[Party, Sequence[StatementLine]],
    ) -> None:
        self._rulebook, self._order, self._settlement = rulebook, order, settlement
        self._sites, self._draft, self._lines = sites, draft, lines
        self._when = rulebook.show(order.start, order.end)

    def __call__(self, party: Party, site_ids: Sequence[str]) -> Explanation:
        if party is None:
            return self._explain_resource()
        sites = [self._sites[id] for id in site_ids if id in self._sites]
        sentences = []
        if len(sites) > 1:
            sentences.append(
                self._describe_delivery(f"Your {len(sites)} sites were", sum_sites(sites).overall)
            )
        if len(sites) <= MOST_SITES_TOLD:
            sentences += [sentence for site in sites for sentence in self._describe_site(site)]
        sentences += self._describe_terms(self._lines.get(party, ()))
        notes = [note for site in sites for note in self._note_data(site)]
        return Explanation(sentences, notes, sum_metered(sites))

    def _explain_resource(self) -> Explanation:
        sites, who = list(self._sites.values()), f"{self._order.resource_id} was"
        sentences = [self._describe_delivery(who, self._settlement.total.overall)]
        if estimated := sum(bool(site.metered and "estimated" in site.metered.quality) for site in sites):
            sentences.append(f"Some of the load is estimated at {estimated} of its {len(sites)} sites.")
        return Explanation(sentences, self._draft.notes, sum_metered(sites))

    def _describe_delivery(self, who: str, figures: Figures) -> str:
        asked = f"{who} asked to reduce by {kwh(figures.requested_kwh)}, {self._when}."
        rate = "" if figures.delivery_rate is None else f", or {figures.delivery_rate:z.0%} of that"
        if not figures.complete or figures.load_kwh is None:
            return f"{asked} The reduction that counts is {kwh(figures.reduction_kwh)}{rate}."
        return (
            f"{asked} The baseline was {kwh(figures.baseline_kwh)} and the load {kwh(figures.load_kwh)}: "
            f"a reduction of {kwh(figures.reduction_kwh)}{rate}."
        )

    def _describe_site(self, site: SettledSite) -> Iterator[str]:
        figures = site.progress.overall
        yield self._describe_delivery(f"{site.site_id} was", figures)
        if site.baseline_days:
            passed = self._holidays_since(site.baseline_days[0])
            yield (
                f"The baseline is what it would have used without the order. It is drawn by "
                f"{site.baseline_method} from the same hours on {', '.join(map(str, site.baseline_days))}"
                f"{f', and leaves out {passed}' if passed else ''}."
            )
        if site.adjustment_kw:
            yield f"It is moved by {site.adjustment_kw:+,.1f} kW, for how the day ran before the order."
        if site.progress.status == "opted-out":
            yield f"{site.site_id} opted out, and no reduction counts from then on."
        if figures.paid_elsewhere_kwh:
            yield f"Another order has paid for {kwh(figures.paid_elsewhere_kwh)} of the reduction."

    def _holidays_since(self, first: date) -> str:
        today = self._rulebook.day(self._order.start)
        if today in self._settlement.holidays or today.weekday() in self._rulebook.calendar.weekend:
            return ""  # such a day goes by weekends and holidays
        return ", ".join(f"{day} ({name})" for day, name in self._settlement.holidays.items() if day > first)

    def _describe_terms(self, lines: Sequence[StatementLine]) -> Iterator[str]:
        if self._draft.is_shared:
            yield "The resource is paid as one, and its payment is shared by each site's reduction."
        inputs = [line.inputs for line in lines]
        for each in inputs:
            if float(each.get("reduction_kwh", 0)) > float(each.get("paid_up_to", "inf")) * float(
                each.get("ordered_kwh", 1)
            ):
                yield f"A reduction is paid up to {float(each['paid_up_to']):.0%} of what was asked."
                break
        if any(float(each.get("outcome_factor", 1)) < 1 for each in inputs):
            yield "Where delivery fell short, the program's outcome factor lowers the payment."
        kinds = {line.key.partition("/")[0] for line in lines}
        if "voluntary-penalty" in kinds:
            yield "The penalty is for the energy that was offered and bought, but not delivered."
        if "availability" in kinds:
            yield "Availability is paid for each offer, whether or not it was bought."

    def _note_data(self, site: SettledSite) -> Iterator[str]:
        show, metered = self._rulebook.show, site.metered
        yield from (f"{site.site_id}: {note}" for note in site.baseline_notes)
        if metered and set(metered.quality) != {"measured"}:
            start = metered.start
            for quality, run in itertools.groupby(metered.quality):
                end = start + len(list(run)) * SLOT
                if quality != "measured":
                    yield f"{site.site_id}: {_QUALITY_NOTES[quality].format(show(start, end))}"
                start = end
        for period in site.progress.periods:
            if not period.complete:
                when = show(period.start, period.end)
                yield f"{site.site_id}: {when} lacks a reading or a baseline, and counts as no reduction"
