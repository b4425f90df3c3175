"""What the overview tells: how much can be shed, what needs an operator, and what the season has earned."""

from datetime import date
from decimal import Decimal

from ._fields import Model, Moment


class Capacity(Model):
    """Today's contracts, by what their sites could do in the next hour. The four parts add up."""

    sites: int
    contracted_kw: float
    available_kw: float
    committed_kw: float
    """Of the sites that are in an order now."""
    dark_kw: float
    unavailable_kw: float
    """Of the sites whose VEN is not registered, or has opted out."""
    direct_control_kw: float
    """The part of `available_kw` that an emergency may call without notice."""


class Attention(Model):
    """How many of each thing wait for an operator. Only sites with a contract today count."""

    dark_sites: int
    unreported_meter_points: int
    """Sites with a VEN that have never had a reading from it."""
    missing_baselines: int
    """Sites with too few reference days for an order on the next working day."""
    suspect_data: int
    held_drafts: int
    open_disputes: int
    failed_notifications: int
    expiring_certificates: int
    """The VTN's own and its VENs', that have expired or do so within 30 days."""


class SeasonEarnings(Model):
    """The sum of a program's statements in its current or latest season, or else its trading year."""

    program_id: str
    name: str
    since: date
    currency: str
    earned: Decimal
    """What the market owes the resources. For a participant, what its own sites have earned."""
    to_customers: Decimal


class Overview(Model):
    """The state of trading. A participant's covers only its own sites, and has no `attention`."""

    at: Moment
    capacity: Capacity
    running_orders: tuple[str, ...]
    attention: Attention | None
    season: tuple[SeasonEarnings, ...]
