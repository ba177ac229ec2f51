"""A forest plot of the coefficients, and curves with their bands."""

from itertools import chain, compress
from typing import Any

import numpy as np

from skboot._typing import Array


def import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install skboot with the extra 'plot'.") from error
    return pyplot


def forest(
    names: list[str],
    values: Array,
    ends: Array,
    flags: list[tuple[str, ...]],
    alpha: float,
    ax: Any,
    exponentiate: bool,
) -> Any:
    """Draw each estimate with its interval from `ends` (params, 2), or a cross if it has none.

    Estimates that have `flags` are drawn hollow and in orange, and the legend lists the flags.
    """
    is_long = len(names) > 30
    if ax is None:
        height = 1.1 + len(names) * (0.16 if is_long else 0.3)
        ax = import_pyplot().subplots(figsize=(6.5, min(height, 300)), layout="constrained")[1]
    places, has_error = np.arange(len(names)), np.isfinite(ends).all(axis=1)
    if exponentiate:
        values, ends = np.exp(values), np.exp(ends)
        ax.set_xscale("log")
    ax.axvline(1 if exponentiate else 0, color="0.6", linewidth=0.8)
    is_flagged, size = np.array([bool(own) for own in flags]) & has_error, 3 if is_long else 4.5
    is_sound = has_error & ~is_flagged
    ax.hlines(
        places[has_error], *ends[has_error].T, color=np.where(is_flagged, "C1", "C0")[has_error]
    )
    ax.plot(values[is_sound], places[is_sound], "o", color="C0", markersize=size)
    hollow = {"marker": "o", "color": "C1", "markerfacecolor": "white", "markersize": size + 1}
    marks: list[tuple[str, Any, dict[str, Any]]] = [
        ("warned", is_flagged, hollow),
        ("no SE", ~has_error, {"marker": "x", "color": "C3"}),
    ]
    for label, is_marked, style in marks:
        if is_marked.any():
            listed = ", ".join(dict.fromkeys(chain(*compress(flags, is_marked))))
            text = f"{label}: {listed}" if listed else label
            ax.plot(values[is_marked], places[is_marked], linestyle="", label=text, **style)
    if not is_sound.all():  # above the axes, where it hides no interval
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)
    ax.set_yticks(places, names, parse_math=False, usetex=False, fontsize=8 if is_long else None)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(f"{'Ratio' if exponentiate else 'Estimate'} and {100 * (1 - alpha):g}% interval")
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    return ax


_AXES_OF_CURVES = {
    "roc": ("False positive rate", "True positive rate"),
    "precision_recall": ("Recall", "Precision"),
    "calibration": ("Mean predicted probability", "Fraction of positives"),
}


def curves(fitted: Any, ends: Array, level: str, ax: Any) -> Any:
    """Draw a `CurveEstimator`'s curves, and their bands from `ends` (params, 2)."""
    if ax is None:
        ax = import_pyplot().subplots(figsize=(5.2, 5), layout="constrained")[1]
    values, is_binned = np.atleast_2d(fitted.coef_), fitted.kind == "calibration"
    grids, bands = np.broadcast_to(fitted.grid_, values.shape), ends.reshape(*values.shape, 2)
    names = [name or type(model).__name__ for name, model in fitted._named_models()]
    lines = []
    for x, y, band in zip(grids, values, bands, strict=True):
        x, y, band = (part[np.isfinite(y)] for part in (x, y, band))
        lines += ax.plot(x, y, "s-" if is_binned else "-", markersize=4)
        ax.fill_between(x, *band.T, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
    chance = [fitted._prevalence] * 2 if fitted.kind == "precision_recall" else [0, 1]
    lines += ax.plot([0, 1], chance, "k:" if is_binned else "k--", linewidth=0.8)
    names.append("Perfectly calibrated" if is_binned else "Chance level")
    across, up = _AXES_OF_CURVES[fitted.kind]
    positive, plain = (
        f" (positive label: {fitted._positive})",
        {"parse_math": False, "usetex": False},
    )
    ax.set_xlabel(across + positive, **plain)
    ax.set_ylabel(up + positive, **plain)
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")
    # Names are set afterwards, since matplotlib hides or rejects one that starts with "_".
    legend = ax.legend(lines, ["name"] * len(lines), loc="best", title=f"{level} bands")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **plain)
    legend.get_title().set(**plain)
    return ax
