"""The cost model: what a subsample and a resample of n units take, in seconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

_EXPONENTS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.5)
_SHORTEST = 1e-9  # a coarse clock can read zero


@dataclass(frozen=True)
class Costs:
    fit_overhead: float
    alpha1: float
    subsample_overhead: float
    alpha2: float
    gamma: float
    full_resample: float  # one replicate of the ordinary bootstrap

    def resample(self, n: float) -> float:
        return self.fit_overhead + self.alpha1 * n**self.gamma

    def subsample(self, n: float) -> float:
        """Drawing a subsample, and its own fit."""
        return self.subsample_overhead + self.alpha2 * n**self.gamma

    def scaled(self, factor: float) -> "Costs":
        seconds = {name: value * factor for name, value in vars(self).items() if name != "gamma"}
        return Costs(gamma=self.gamma, **seconds)


def nominal_refit_costs(n_units: int, cells_per_unit: float) -> Costs:
    """Costs from operation counts alone: only their ratios matter."""
    overhead, per_unit = 1.5e-3, 5e-8 * cells_per_unit
    return Costs(overhead, per_unit, overhead, per_unit, 1.0, overhead + per_unit * n_units)


def nominal_batched_costs(
    n_units: int, rows_per_unit: float, width: int, n_params: int, paper_draws: bool
) -> Costs:
    """Costs from operation counts alone, for rows that store `width` values."""
    solved_exactly = 1e-8 + 1e-10 * width * min(width, 40)
    per_unit = 1e-7 + solved_exactly if paper_draws else 1e-10
    per_row = 3e-7 + 2e-10 * width**2
    overhead = 1e-6 + 1e-10 * n_params**2
    return Costs(
        # Under leverage sampling, a resample sums 2,048 sign sequences however large n is.
        fit_overhead=overhead + (0 if paper_draws else 2e-6 + 6e-8 * n_params),
        alpha1=per_unit,
        subsample_overhead=1e-3 + 5e-10 * n_params**3,
        alpha2=per_row * rows_per_unit,
        gamma=1.0,
        full_resample=overhead + solved_exactly * n_units,
    )


def fit_power_law(
    sizes: Sequence[float], seconds: Sequence[float], gamma: float | None = None
) -> tuple[float, float, float]:
    """Fit `overhead + alpha * size**gamma` by least relative error, with both terms >= 0."""
    times = np.maximum(seconds, _SHORTEST)
    exponents = [gamma] if gamma else _EXPONENTS[: None if len(set(sizes)) > 2 else 1]
    best = (np.inf, 0.0, _SHORTEST, 1.0)
    largest = max(sizes)
    for exponent, has_overhead in product(exponents, (False, True)):
        columns = np.column_stack(
            [np.full(len(times), has_overhead), (np.array(sizes) / largest) ** exponent]
        )
        relative = columns / times[:, None]
        terms = np.linalg.lstsq(relative, np.ones(len(times)))[0]
        if terms[1] <= 0:  # times that don't grow: all overhead, as far as can be seen
            terms = np.array([0.95, 0.05]) * times.mean()
        misfit = ((relative @ terms - 1) ** 2).sum()
        if terms[0] >= 0 and misfit < best[0] - 1e-9:
            best = (misfit, float(terms[0]), float(terms[1] / largest**exponent), exponent)
    return best[1:]
