"""Uniform-price clearing of offers to reduce load against a buyer's stepped purchase curve."""

from ._clearing import Clearing, Offer, Step, clear, purchase_curve

__all__ = ["Clearing", "Offer", "Step", "clear", "purchase_curve"]
