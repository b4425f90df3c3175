"""A network with one tanh layer, trained by resilient propagation: equations (8) and (9)."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_GROW, _SHRINK, _FIRST_STEP, _LEAST_STEP, _GREATEST_STEP = 1.2, 0.5, 0.01, 1e-8, 1.0


def _with_bias(rows: Floats) -> Floats:
    return np.column_stack([np.ones(len(rows)), rows])


class Network:
    def __init__(self, inputs: Floats, outputs: Floats, *, hidden: int, epochs: int, seed: int) -> None:
        random = np.random.default_rng(seed)
        self._spread = float(outputs.std()) or 1.0
        self._inner = random.normal(0, inputs.shape[1] ** -0.5, (inputs.shape[1] + 1, hidden))
        self._outer = np.zeros((hidden + 1, outputs.shape[1]))
        rows, wanted = _with_bias(inputs), outputs / self._spread
        layers = (self._inner, self._outer)
        steps = [np.full_like(weights, _FIRST_STEP) for weights in layers]
        directions = [np.zeros_like(weights) for weights in layers]
        for _ in range(epochs):
            middle = _with_bias(np.tanh(rows @ self._inner))
            error = middle @ self._outer - wanted
            gradients = (rows.T @ (error @ self._outer[1:].T * (1 - middle[:, 1:] ** 2)), middle.T @ error)
            # Only a gradient's sign counts. A step grows while it holds; at a turn it shrinks and rests.
            for weights, step, direction, gradient in zip(layers, steps, directions, gradients, strict=True):
                agreement = np.sign(gradient) * direction
                step *= np.select([agreement > 0, agreement < 0], [_GROW, _SHRINK], 1.0)
                step.clip(_LEAST_STEP, _GREATEST_STEP, out=step)
                direction[:] = np.where(agreement < 0, 0.0, np.sign(gradient))
                weights -= direction * step

    def __call__(self, inputs: Floats) -> Floats:
        return _with_bias(np.tanh(_with_bias(inputs) @ self._inner)) @ self._outer * self._spread
