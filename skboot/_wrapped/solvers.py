"""Change how hard an estimator's solver tries, without changing what it solves."""

from typing import Any

import numpy as np

from skboot._wrapped import fitting

_UNLIMITED = -1  # libsvm's `max_iter`
_PATIENCE = 50  # times the full fit's iterations
_ITERATIONS_PER_ROW = 200  # about 20 times the usual need, for a full fit that was loose or lucky
_ITERATIONS_IF_UNKNOWN = 10_000_000  # the limit in libsvm's own distribution
_TIGHT_ITERATIONS = 5000
_MOST_ITERATIONS = 2**31 - 1  # a C int


def iteration_limits(template: Any, full_fit: Any, n_rows: int) -> dict[str, int]:
    """Settings that bound the solvers which have no limit.

    libsvm keeps its kernel in single precision. With large weights or a small `tol` it can cycle
    for ever, in C, where neither the budget nor Ctrl-C reaches it.
    """
    limits = fitting.settings_named(template, "max_iter")
    unlimited = [name for name, limit in limits.items() if limit == _UNLIMITED]
    if not unlimited:
        return {}
    used = getattr(full_fit, "n_iter_", None)
    limit = _ITERATIONS_IF_UNKNOWN if used is None else _PATIENCE * int(np.max(used))
    return dict.fromkeys(unlimited, min(max(limit, _ITERATIONS_PER_ROW * n_rows), _MOST_ITERATIONS))


def tightened(template: Any, factor: float) -> Any | None:
    """A copy with `tol` times `factor` and room to reach it; None if it has no tolerance."""
    tolerances = fitting.settings_named(template, "tol")
    settings = {name: tol * factor for name, tol in tolerances.items() if isinstance(tol, float)}
    if not any(settings.values()):
        return None
    limits = fitting.settings_named(template, "max_iter")
    settings |= {
        name: max(limit, _TIGHT_ITERATIONS) for name, limit in limits.items() if limit and limit > 0
    }
    return fitting.apply_settings(fitting.fresh_copy(template), settings)
