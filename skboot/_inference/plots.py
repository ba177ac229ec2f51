"""A forest plot of the coefficients, and two diagnostic plots of the run."""

from typing import Any

import numpy as np

from skboot._records import Calibration
from skboot._typing import Array


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install skboot with the extra 'plot'.") from error
    return pyplot


def forest(
    names: list[str], values: Array, ends: Array, alpha: float, ax: Any, exponentiate: bool
) -> Any:
    """Draw each estimate with its interval from `ends` (params, 2), or a cross if it has none."""
    is_long = len(names) > 30
    if ax is None:
        height = 1.1 + len(names) * (0.16 if is_long else 0.3)
        ax = _pyplot().subplots(figsize=(6.5, min(height, 300)), layout="constrained")[1]
    places, has_error = np.arange(len(names)), np.isfinite(ends).all(axis=1)
    if exponentiate:
        values, ends = np.exp(values), np.exp(ends)
        ax.set_xscale("log")
    ax.axvline(1 if exponentiate else 0, color="0.6", linewidth=0.8)
    ax.hlines(places[has_error], *ends[has_error].T, color="C0")
    ax.plot(values[has_error], places[has_error], "o", color="C0", markersize=3 if is_long else 4.5)
    if not has_error.all():
        ax.plot(values[~has_error], places[~has_error], "x", color="C3", label="no SE")
        ax.legend()
    ax.set_yticks(places, names, parse_math=False, usetex=False, fontsize=8 if is_long else None)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(f"{'Ratio' if exponentiate else 'Estimate'} and {100 * (1 - alpha):g}% interval")
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    return ax


def run_pictures(trace: dict[str, Array], calibration: Calibration, axes: Any) -> Array:
    """Plot the SEs against the time spent, and the measured costs against the predicted ones."""
    if axes is None:
        axes = _pyplot().subplots(1, 2, figsize=(10, 3.8), layout="constrained")[1]
    if np.size(axes) != 2:
        raise ValueError("plot_diagnostics draws two pictures, so it needs two axes.")
    settling, cost = np.ravel(axes)
    settling.axhline(1, color="0.6", linewidth=0.8)
    settling.plot(trace["seconds"], trace["ratios"], ".-", color="C0", alpha=0.5, linewidth=1)
    settling.set(xlabel="Seconds spent", ylabel="SE / its final value", title="The SEs settling")

    sizes, subsamples, resamples = np.array(calibration.pilots).T
    growth = sizes**calibration.gamma
    series = {
        "pilot: a subsample": (
            calibration.subsample_overhead + calibration.alpha2 * growth,
            subsamples,
        ),
        "pilot: a resample": (calibration.fit_overhead + calibration.alpha1 * growth, resamples),
        "the whole run": ([calibration.predicted_time], [calibration.spent_time]),
    }
    for (label, (predicted, measured)), marker in zip(series.items(), "so*", strict=True):
        cost.loglog(predicted, measured, marker, label=label, markersize=11 if marker == "*" else 6)
    span = [
        min(cost.get_xlim()[0], cost.get_ylim()[0]),
        max(cost.get_xlim()[1], cost.get_ylim()[1]),
    ]
    cost.plot(span, span, color="0.6", linewidth=0.8, zorder=0)
    cost.set(xlabel="Predicted seconds", ylabel="Measured seconds", title="The cost model")
    cost.legend()
    return np.array([settling, cost], dtype=object)
