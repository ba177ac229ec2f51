"""The losses of the batched engine, by their first two derivatives in the linear predictor.

Responses and predictors have the output as their first axis. The residual is minus the first
derivative; the curvature maps pairs of outputs (a <= b) to the second, and omits zeros.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Protocol, TypeAlias

import numpy as np
from scipy import linalg

from skboot._typing import Array

Curvature: TypeAlias = dict[tuple[int, int], Array | float]


class Family(Protocol):
    def response(self, y: Array) -> Array: ...

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]: ...

    def residual(self, response: Array, predictor: Array) -> Array:
        return self.derivatives(response, predictor)[0]


class Gaussian(Family):
    def response(self, y: Array) -> Array:
        return np.asarray(y, dtype=np.float64).reshape(len(y), -1).T

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        return response - predictor, {(a, a): 1.0 for a in range(len(response))}


@dataclass(frozen=True)
class Tweedie(Gaussian):
    power: float
    log_link: bool

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        power = self.power
        if self.log_link:
            fitted = np.exp((2 - power) * predictor)
            observed = response if power == 1 else response * np.exp((1 - power) * predictor)
            return observed - fitted, {(0, 0): ((2 - power) * fitted - (1 - power) * observed)[0]}
        precision = predictor**-power
        residual = (response - predictor) * precision
        return residual, {(0, 0): (precision + power * residual / predictor)[0]}


@dataclass(frozen=True)
class Binomial(Family):
    classes: Array

    def response(self, y: Array) -> Array:
        return (y.ravel() == self.classes[1]).astype(np.float64)[None]

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        chance = np.negative(predictor)
        with np.errstate(over="ignore"):
            np.exp(chance, out=chance)
        chance += 1
        np.reciprocal(chance, out=chance)
        return response - chance, {(0, 0): (chance - chance * chance)[0]}


@dataclass(frozen=True)
class Multinomial(Family):
    """Works in orthonormal contrasts of the classes, whose coefficients sum to zero."""

    classes: Array

    @property
    def contrasts(self) -> Array:
        return linalg.helmert(self.classes.size)

    def response(self, y: Array) -> Array:
        return self.contrasts[:, np.searchsorted(self.classes, y.ravel())]

    def _chances(self, predictor: Array) -> tuple[Array, Array]:
        """Each class's, and their mean contrast."""
        contrasts = self.contrasts.astype(predictor.dtype)
        chances = np.tensordot(contrasts.T, predictor, 1)
        chances -= chances.max(axis=0)
        np.exp(chances, out=chances)
        chances /= chances.sum(axis=0)
        return chances, np.tensordot(contrasts, chances, 1)

    def residual(self, response: Array, predictor: Array) -> Array:
        return response - self._chances(predictor)[1]

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        contrasts, (chances, mean) = self.contrasts, self._chances(predictor)
        return response - mean, {
            (a, b): np.tensordot(contrasts[a] * contrasts[b], chances, 1) - mean[a] * mean[b]
            for a, b in combinations_with_replacement(range(len(mean)), 2)
        }


def mean_curvature(curvature: Curvature, n_outputs: int, n_rows: int) -> Array:
    mean = (
        curvature[0, 0]
        if n_outputs == 1
        else sum(curvature[a, a] for a in range(n_outputs)) / n_outputs
    )
    return np.broadcast_to(np.abs(mean), n_rows)
