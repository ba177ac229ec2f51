"""The damped Newton iteration that all the GLM solvers share.

It minimises a batch of losses at once. Positions, steps and descents have the shape
(parameters, problems), so a single problem is one column. The descent is minus the gradient.
"""

from typing import Protocol

import numpy as np

from skboot._typing import Array

# A step is halved if the loss's slope at its end is uphill by more than this share of the downhill
# slope at its start. For a quadratic loss, that allows 1.5 times the ideal step. The value is a
# judgement: from 1 up a step could raise the loss, and near 0 good steps would be halved.
_MAX_SLOPE_REVERSAL = 0.5
_MAX_STEP_HALVINGS = 40  # a safeguard: 2^-40, or about 1e-12, of the step is then left


class Problems(Protocol):
    """A batch of losses, which remembers the point at which it was last evaluated."""

    def newton_step(self, descent: Array) -> tuple[Array, Array]:
        """Return H^-1 descent at that point, or an approximation, and each column's size.

        A size is in units of the tolerance, so 1 or less means convergence. An infinite size
        means that the problem has no finite minimum.
        """

    def descent_at(self, position: Array, fraction: Array) -> Array:
        """Return the descent at `position`, which lies `fraction` of the way along the last step.

        With the fraction, a problem can reuse the step's change in the linear predictor.
        """

    def keep(self, is_kept: Array) -> None:
        """Drop the finished problems. This default suits problems that all finish together."""
        assert is_kept.all()


def iterate(
    problems: Problems, start: Array, descent: Array, max_steps: int, stop_together: bool = False
) -> tuple[Array, Array]:
    """Take Newton steps from `start`, where the problems were last evaluated and gave `descent`.

    A problem has converged once its step is within the tolerance; that step is still taken.
    Return the final positions and the steps that remain, which are zero where a problem converged.
    """
    solution, remaining = np.empty_like(start), np.zeros_like(start)
    position, active = start, np.arange(start.shape[1])
    for n_steps in range(max_steps + 1):
        step, size = problems.newton_step(descent)
        is_converged = size <= 1
        stops = is_converged | np.isinf(size) | (n_steps == max_steps)
        if stops.all() or (stops.any() and not stop_together):
            solution[:, active[stops]] = np.where(is_converged, position + step, position)[:, stops]
            remaining[:, active[stops]] = np.where(is_converged, 0, step)[:, stops]
            if stops.all():
                break
            problems.keep(~stops)
            active, position, descent, step, size = (
                values[..., ~stops] for values in (active, position, descent, step, size)
            )
        position, descent = _line_search(problems, position, descent, step, size)
    return solution, remaining


def _line_search(
    problems: Problems, position: Array, descent: Array, step: Array, size: Array
) -> tuple[Array, Array]:
    """Halve each step while it goes well past the minimum along its line, or overflows.

    Only slopes are compared, so no loss is ever computed. Return the new position and descent.
    """
    lowest = -_MAX_SLOPE_REVERSAL * (descent * step).sum(axis=0)
    fraction = np.ones(size.size)
    for _ in range(_MAX_STEP_HALVINGS):
        trial = position + fraction * step
        descent = problems.descent_at(trial, fraction)
        # A NaN fails the first test. Within the tolerance, the slope may be mere rounding error.
        overshoots = ~((descent * step).sum(axis=0) >= lowest) & (fraction * size > 1)
        if not overshoots.any():
            break
        fraction = np.where(overshoots, fraction / 2, fraction)
    return trial, descent
