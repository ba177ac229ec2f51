"""Change a solver's tolerance and iteration limit, without changing the problem that it solves."""

from typing import Any

import numpy as np

from skboot._wrapped import fitting

_LIBSVM_NO_LIMIT = -1  # the value of `max_iter` that means no limit
# A replicate may take this many times the iterations of the full fit. This is a judgement: a lower
# limit cuts sound fits short, and a higher one waits longer for a solver that cycles.
_ITERATIONS_PER_FULL_FIT_ITERATION = 50
# A replicate may always take this many a row, about 20 times the usual need, in case the full fit
# stopped unusually early.
_LIBSVM_ITERATIONS_PER_ROW = 200
_LIBSVM_DEFAULT_ITERATIONS = 10_000_000  # the limit in libsvm's own distribution
# A solver with a tightened `tol` gets at least this many iterations. This is a judgement: with
# fewer it may stop before it meets that `tol`, and with more a stuck one wastes the budget.
_ITERATIONS_FOR_TIGHT_TOL = 5000
_LARGEST_C_INT = 2**31 - 1  # libsvm stores `max_iter` in a 32-bit integer


def iteration_limits(template: Any, full_fit: Any, n_rows: int) -> dict[str, int]:
    """Return a finite `max_iter` for each solver in the estimator that has no limit.

    libsvm keeps its kernel in single precision. With large weights or a small `tol` it can cycle
    for ever, in C code that neither the time budget nor Ctrl-C can interrupt.
    """
    limits = fitting.settings_named(template, "max_iter")
    unlimited = [name for name, limit in limits.items() if limit == _LIBSVM_NO_LIMIT]
    if not unlimited:
        return {}
    used = getattr(full_fit, "n_iter_", None)
    limit = (
        _LIBSVM_DEFAULT_ITERATIONS
        if used is None
        else _ITERATIONS_PER_FULL_FIT_ITERATION * int(np.max(used))
    )
    return dict.fromkeys(
        unlimited, min(max(limit, _LIBSVM_ITERATIONS_PER_ROW * n_rows), _LARGEST_C_INT)
    )


def tightened(template: Any, factor: float) -> Any | None:
    """Return a copy with `tol` times `factor` and a high `max_iter`, or None if it has no `tol`."""
    tolerances = fitting.settings_named(template, "tol")
    settings = {name: tol * factor for name, tol in tolerances.items() if isinstance(tol, float)}
    if not any(settings.values()):
        return None
    limits = fitting.settings_named(template, "max_iter")
    settings |= {
        name: max(limit, _ITERATIONS_FOR_TIGHT_TOL)
        for name, limit in limits.items()
        if limit and limit > 0
    }
    return fitting.apply_settings(fitting.fresh_copy(template), settings)
