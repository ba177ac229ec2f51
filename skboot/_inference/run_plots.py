"""Two plots of a run: whether its SEs have settled, and whether its replicates are normal."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from skboot._inference.plots import import_pyplot
from skboot._typing import Array

_MOST_QUANTILE_LINES = 30  # a judgement: more grey lines only hide each other
_FEWEST_REPLICATES_BEYOND_A_QUANTILE = 5  # a judgement: with fewer, the line's ends are only noise
_QUANTILE_ERRORS_BY_CHANCE = 3.5  # a judgement, for the largest of many quantiles' errors
_HARMLESS_GAP_IN_SDS = 0.1  # at an end of a 95% interval, this costs under a point of coverage
_FARTHEST_QUANTILE_DRAWN = 2.6  # in SDs; a 99% interval ends here


def draw_run(stored: dict[str, Any], names: list[str], used_control: bool, axes: Any) -> Array:
    if axes is None:
        axes = import_pyplot().subplots(1, 2, figsize=(10, 4), layout="constrained")[1]
    if np.size(axes) != 2:
        raise ValueError("plot_diagnostics draws two pictures, so it needs two axes.")
    left, right = np.ravel(axes)
    _settling(left, stored["trace"], stored["mc_error"], used_control)
    _normality(right, stored["distribution"], names)
    return np.array([left, right], dtype=object)


def _settling(ax: Any, trace: dict[str, Array], mc_error: Array, used_control: bool) -> None:
    ax.set_title("Would a longer run change the SEs?")
    error = np.fmax.reduce(mc_error, initial=0)
    if not error > 0:
        _answer_in_words(ax, "No: they have no Monte Carlo error.")
        return
    ax.axhline(1, color="0.6", linewidth=0.8)
    lines = ax.plot(trace["seconds"], trace["ratios"], ".-", color="C0", alpha=0.6, linewidth=1)
    band = ax.axhspan(max(1 - 2 * error, 0), 1 + 2 * error, color="0.9", zorder=0)
    labels = ["a line for each parameter", "where a far longer run would end"]
    ax.legend([lines[0], band], labels, title=f"By up to {2 * error:.1%}", loc="upper right")
    jump = "\nA control variate removed most of the error, so the last step may be a jump."
    ax.set_xlabel("Seconds spent" + jump * used_control, fontsize="small")
    ax.set_ylabel("SE so far, divided by the final SE")
    ax.margins(y=0.4)


def _normality(ax: Any, distribution: dict[str, Array], names: list[str]) -> None:
    """Draw a normal Q-Q plot of each parameter's replicates, and name any that isn't normal."""
    ax.set_title("Are the replicates close to normal?")
    if "quantiles" not in distribution:
        _answer_in_words(ax, "A survey's replicates aren't random draws.")
        return
    levels, quantiles = distribution["levels"], distribution["quantiles"]
    z, beyond = ndtri(levels), np.minimum(levels, 1 - levels) * distribution["n_kept"]
    is_drawn = (np.abs(z) < _FARTHEST_QUANTILE_DRAWN) & (
        beyond >= _FEWEST_REPLICATES_BEYOND_A_QUANTILE
    )
    columns = np.flatnonzero(np.ptp(quantiles, axis=0) > 0)
    if not (columns.size and (z[is_drawn] > 1).any()):
        _answer_in_words(ax, "There are too few replicates to tell.")
        return
    # A scale from the middle of the replicates lets heavy tails curve away from the diagonal.
    quantiles = quantiles[:, columns]
    low, high = quantiles[np.searchsorted(z, [-1, 1])]
    spreads = np.where(high > low, (high - low) / 2, np.ptp(quantiles, axis=0))
    z, levels, scaled = z[is_drawn], levels[is_drawn], quantiles[is_drawn] / spreads
    noise = np.sqrt(2 * np.pi * levels * (1 - levels) / distribution["n_kept"]) * np.exp(z**2 / 2)
    margin = _QUANTILE_ERRORS_BY_CHANCE * noise + _HARMLESS_GAP_IN_SDS
    gaps = (np.abs(scaled.T - z) / margin).max(axis=1)
    worst, *others = np.argsort(-gaps)[:_MOST_QUANTILE_LINES]
    is_normal = gaps[worst] <= 1
    lines = [
        *ax.plot(z, scaled[:, worst], color="C0" if is_normal else "C1", zorder=3),
        ax.fill_between(z, z - margin, z + margin, color="0.9", zorder=0),
    ]
    ax.plot(z, scaled[:, others], color="C0", alpha=0.6, linewidth=1)
    answer = "Yes: all lines stay in the band" if is_normal else "No: try conf_int(method='bca')"
    labels = [f"least normal: {names[columns[worst]]}", "close to normal"]
    for text in ax.legend(lines, labels, title=answer, loc="upper left").get_texts():
        text.set(parse_math=False, usetex=False)
    ax.set(xlabel="Normal quantile", ylabel="Replicate minus estimate, standardised")


def _answer_in_words(ax: Any, answer: str) -> None:
    ax.text(0.5, 0.5, answer, ha="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
