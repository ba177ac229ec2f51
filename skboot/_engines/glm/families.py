"""The losses of the batched engine, by their first two derivatives in the linear predictor.

Responses and predictors are (outputs, rows), with any further axis for replicates. The residual
is minus the first derivative of a row's loss. The curvature is the second: a dict from pairs of
outputs (a <= b) to the rows' values, which omits the pairs whose values are zero.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import ClassVar, Protocol, TypeAlias

import numpy as np
from scipy import linalg, special

from skboot._typing import Array

Curvature: TypeAlias = dict[tuple[int, int], Array | float]


class Family(Protocol):
    # About how much the log of a curvature can change when the predictor changes by 1.
    steepness: ClassVar[float] = 1.0

    @property
    def is_convex(self) -> bool:
        """Whether every curvature is positive. Only then does `steepness` bound its change."""
        return True

    def response(self, y: Array) -> Array:
        """Code y as numbers, (outputs, rows)."""

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        """Return the residual and the curvature."""

    def residual(self, response: Array, predictor: Array) -> Array:
        return self.derivatives(response, predictor)[0]


class Gaussian(Family):
    def response(self, y: Array) -> Array:
        return np.asarray(y, dtype=np.float64).reshape(len(y), -1).T

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        return response - predictor, {(a, a): 1.0 for a in range(len(response))}


@dataclass(frozen=True)
class Tweedie(Gaussian):
    """Half the deviance when the variance is mean^power, with a log or an identity link."""

    power: float
    log_link: bool

    @property
    def is_convex(self) -> bool:
        return self.log_link and 1 <= self.power <= 2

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
    """The logit link."""

    classes: Array | None  # the labels of failure and success; None if y is the share of successes

    def response(self, y: Array) -> Array:
        successes = y.ravel() if self.classes is None else y.ravel() == self.classes[1]
        return successes.astype(np.float64)[None]

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        p = np.negative(predictor)
        with np.errstate(over="ignore"):
            np.exp(p, out=p)
        p += 1
        np.reciprocal(p, out=p)
        curvature = 1 - p
        curvature *= p
        return np.subtract(response, p, out=p), {(0, 0): curvature[0]}


@dataclass(frozen=True)
class Probit(Binomial):
    """The probit link: a success has the loss -log Phi(t) at the predictor t.

    Its residual is then the inverse Mills ratio m = phi(t) / Phi(t), and its curvature m (m + t).
    A failure is a success at -t.
    """

    # It is |t| in the tails. With this value, linearising rows errs as little as in a logit.
    steepness: ClassVar[float] = 3.5

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        if self.classes is not None:
            sign = 2 * response - 1
            residual = sign * _inverse_mills_ratio(sign * predictor)
            return residual, {(0, 0): (residual * (residual + predictor))[0]}
        up, down = _inverse_mills_ratio(predictor), -_inverse_mills_ratio(-predictor)
        successes, failures = response * up, (1 - response) * down
        curvature = successes * (up + predictor) + failures * (down + predictor)
        return successes + failures, {(0, 0): curvature[0]}


def _inverse_mills_ratio(t: Array) -> Array:
    """phi(t) / Phi(t), in a form that doesn't underflow in either tail."""
    return (2 / np.pi) ** 0.5 / special.erfcx(t * -(0.5**0.5))


@dataclass(frozen=True)
class Multinomial(Family):
    """The outputs are K - 1 orthonormal contrasts of the K classes' predictors, which sum to 0."""

    classes: Array

    @property
    def contrasts(self) -> Array:
        return linalg.helmert(self.classes.size)

    def response(self, y: Array) -> Array:
        return self.contrasts[:, np.searchsorted(self.classes, y.ravel())]

    def _probabilities(self, predictor: Array) -> tuple[Array, Array]:
        """Return the classes' probabilities p, and the expected response, contrasts @ p."""
        contrasts = self.contrasts.astype(predictor.dtype)
        p = np.tensordot(contrasts.T, predictor, 1)
        p -= p.max(axis=0)
        np.exp(p, out=p)
        p /= p.sum(axis=0)
        return p, np.tensordot(contrasts, p, 1)

    def residual(self, response: Array, predictor: Array) -> Array:
        return response - self._probabilities(predictor)[1]

    def derivatives(self, response: Array, predictor: Array) -> tuple[Array, Curvature]:
        contrasts, (p, mean) = self.contrasts, self._probabilities(predictor)
        return response - mean, {
            (a, b): np.tensordot(contrasts[a] * contrasts[b], p, 1) - mean[a] * mean[b]
            for a, b in combinations_with_replacement(range(len(mean)), 2)
        }


def mean_curvature(curvature: Curvature, n_outputs: int, n_rows: int) -> Array:
    """Return the absolute value of each row's curvature, averaged over the outputs."""
    mean = (
        curvature[0, 0]
        if n_outputs == 1
        else sum(curvature[a, a] for a in range(n_outputs)) / n_outputs
    )
    return np.broadcast_to(np.abs(mean), n_rows)
