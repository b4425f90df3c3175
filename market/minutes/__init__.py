"""One-minute load from 15-minute load, by the models of Han, Jung and Kang (2021), and their scores."""

from ._models import HybridModel, MarkovModel, MinuteModel, NeuralModel, variability
from ._scores import Similarity, similarity

__all__ = [
    "HybridModel",
    "MarkovModel",
    "MinuteModel",
    "NeuralModel",
    "Similarity",
    "similarity",
    "variability",
]
