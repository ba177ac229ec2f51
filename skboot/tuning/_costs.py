"""Model the seconds that a subsample of n units, and each resample of it, take to fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

# These values of gamma are tried, from a linear solver's 1 to a kernel method's 2 or more. The grid
# is a judgement: a few noisy timings couldn't tell closer values apart.
_COST_EXPONENTS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.5)
# A coarse clock can read zero, and timings are divided by, so they count as at least 1 ns.
_SHORTEST_TIMING_SECONDS = 1e-9


@dataclass(frozen=True)
class Costs:
    """The seconds that each part of a run takes, as an overhead plus alpha * n^gamma."""

    fit_overhead: float
    alpha1: float
    subsample_overhead: float
    alpha2: float
    gamma: float
    full_resample: float  # one replicate of the ordinary bootstrap

    def resample(self, n: float) -> float:
        """Return the seconds to fit one resample of a subsample of n units."""
        return self.fit_overhead + self.alpha1 * n**self.gamma

    def subsample(self, n: float) -> float:
        """Return the seconds to draw a subsample of n units and to fit the subsample itself."""
        return self.subsample_overhead + self.alpha2 * n**self.gamma

    def scaled(self, factor: float) -> "Costs":
        seconds = {name: value * factor for name, value in vars(self).items() if name != "gamma"}
        return Costs(gamma=self.gamma, **seconds)


def nominal_refit_costs(n_units: int, cells_per_unit: float) -> Costs:
    """Return the costs of refitting an estimator, from the size of the data without any timing.

    A fit is taken to cost 1.5 ms, plus 50 ns for each value of X. These are rough figures, which
    serve to compare plans, so only their ratio matters.
    """
    overhead, per_unit = 1.5e-3, 5e-8 * cells_per_unit
    return Costs(overhead, per_unit, overhead, per_unit, 1.0, overhead + per_unit * n_units)


def nominal_batched_costs(
    n_units: int, rows_per_unit: float, width: int, n_params: int, paper_draws: bool
) -> Costs:
    """Return the costs of the batched engine, from operation counts without any timing.

    A row stores `width` values. The coefficients are rough seconds for an operation, and only their
    ratios matter. With `paper_draws`, each resample draws a multinomial count for every unit and is
    solved to convergence on all of them.
    """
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
    """Fit `seconds = overhead + alpha * size**gamma`, and return (overhead, alpha, gamma).

    The fit minimises the squared relative errors, with neither term negative. Unless `gamma` is
    given, it is the best of `_COST_EXPONENTS`, or 1 if there are fewer than three distinct sizes.
    """
    times = np.maximum(seconds, _SHORTEST_TIMING_SECONDS)
    exponents = [gamma] if gamma else _COST_EXPONENTS[: None if len(set(sizes)) > 2 else 1]
    best = (np.inf, 0.0, _SHORTEST_TIMING_SECONDS, 1.0)
    largest = max(sizes)
    for exponent, has_overhead in product(exponents, (False, True)):
        columns = np.column_stack(
            [np.full(len(times), has_overhead), (np.array(sizes) / largest) ** exponent]
        )
        relative = columns / times[:, None]
        terms = np.linalg.lstsq(relative, np.ones(len(times)))[0]
        if terms[1] <= 0:
            # The times don't grow, so they are nearly all overhead. A token 5% is left to grow with
            # the size, so that a larger subsample is never free.
            terms = np.array([0.95, 0.05]) * times.mean()
        misfit = ((relative @ terms - 1) ** 2).sum()
        if terms[0] >= 0 and misfit < best[0] - 1e-9:
            best = (misfit, float(terms[0]), float(terms[1] / largest**exponent), exponent)
    return best[1:]
