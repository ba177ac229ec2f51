"""Run the passes over the rows, in memory or on disk, and turn their sums into a table."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skboot._data.matrices import stored_width
from skboot._inference.derived import from_gradients
from skboot._inference.effects import cautions, scenarios
from skboot._inference.effects.columns import Column, Reader
from skboot._inference.effects.profile import Preview
from skboot._inference.effects.responses import Model
from skboot._inference.effects.rows import AveragedRows
from skboot._inference.effects.sums import Summer, Sums
from skboot._inference.effects.table import Table, in_days
from skboot._inference.estimates import Estimates
from skboot._typing import Array
from skboot._warnings import BootstrapWarning
from skboot._wrapped.row_wise import check_row_wise, steps_before_model
from skboot._wrapped.unwrap import unwrap

_NO_EFFECT_OF_A_ROW = "So the effect of a change in a single row can't be found."


class Averager:
    """A fitted model, the rows to average over, and the scenarios that the user asked for."""

    def __init__(
        self,
        estimates: Estimates,
        fitted: Any,
        stored: dict[str, Any],
        X: Any,
        sample_weight: Any,
        at: Any,
        by: Any,
        discrete: Any = None,
        elasticity: bool = False,
        varies_all: bool = False,
    ) -> None:
        """This takes the first pass. Without `varies_all`, only `at`'s columns are tried."""
        self._estimates, self._fitted, self._stored = estimates, fitted, stored
        rows = AveragedRows.of(X, sample_weight, by, fitted, stored)
        keys, self._reduce = rows.keys, rows.reduce
        at, discrete = scenarios.read_at(at, keys), scenarios.keys_in(discrete, keys, "discrete")
        held = stored.get("held", ())  # the columns whose own effects are absorbed
        if fixed := [key for key in (*at, *discrete) if key in held]:
            raise ValueError(f"{fixed[0]!r} is absorbed, so the effect of changing it has no SE.")
        tried = [key for key in keys if key not in held] if varies_all else list(at)
        if varies_all and not tried:
            raise ValueError(
                "The fixed effects absorb the effect of each column alone, so no column has a "
                "marginal effect. In difference-in-differences, read the interaction's coefficient."
            )
        measured = tried if unwrap(fitted).transformers else []
        preview = rows.reduce(partial(Preview.of, [*rows.by, *at], measured), Preview.merged)
        few, profiles = Table(preview.few.X).without(rows.extra), preview.profiles

        model = Model(estimates, fitted, few, rows.schema, bool(elasticity))
        check_row_wise(steps_before_model(fitted), few.X, rows.schema, _NO_EFFECT_OF_A_ROW)
        raw_ranges = {k: ends for k, ends in stored.get("raw_ranges", {}).items() if k in keys}
        reader = Reader(model, few, rows.declared, raw_ranges, stored.get("raw_levels", {}))
        columns = {key: reader.read(key, profiles[key]) for key in tried}
        values = {key: _values_at(given, columns[key], reader) for key, given in at.items()}
        columns |= {key: _with_room_for(columns[key], own, few) for key, own in values.items()}
        self.columns = [_as_discrete(c) if key in discrete else c for key, c in columns.items()]
        self.warnings = list(cautions.of_arguments(X, sample_weight, stored))

        groups = scenarios.group_labels({key: profiles[key] for key in rows.by}, rows.declared)
        is_flipped = bool(at) or not all(column.is_numeric for column in self.columns)
        has_dummies = is_flipped and not (model.is_additive and varies_all)
        ranges = stored.get("fitted_ranges")
        self._summer = Summer(
            model,
            scenarios.Scenarios(values, at, groups),
            columns=None,
            extra=rows.extra,
            dummies=[key for key in keys if has_dummies and profiles[key].is_dummy],
            fitted_ranges=ranges if ranges is None or model.used is None else ranges[:, model.used],
            raw_ranges=raw_ranges,
            width=max(stored_width(model.design(few)), estimates.values.size // 8),
        )

    def mean_predictions(self, alpha: float) -> Any:
        sums = self._sum(None)
        self._check(sums, set())
        means = _divided(sums.get("total"), sums.get("weight"))
        names = self._output_names(means.shape[3])
        if not (names or self._summer.scenarios.at or self._summer.scenarios.by):
            names = ["mean"]
        return self._frame(means, names, sums, alpha, "mean predictions")

    def marginal_effects(self, alpha: float) -> Any:
        self.warnings += [cautions.of_unseen(column) for column in self.columns if column.unseen]
        sums = self._sum(self.columns)
        is_stepped = [column for column in self.columns if _moves_in_steps(column, sums)]
        late = {c.key: c.by_levels for c in is_stepped if c.has_few_levels}
        if late:  # the pipeline bins these columns, which only all rows could show
            kept = {name: array for name, array in sums.arrays.items() if name[1] not in late}
            sums = Sums(kept, {k: v for k, v in sums.examples.items() if k not in late})
            again = self._sum(list(late.values()))
            sums = Sums(again.arrays | sums.arrays, again.examples | sums.examples)
        effects: dict[str, Array] = {}
        bases = {}
        for column in (late.get(column.key, column) for column in self.columns):
            found = self._effects_of(column, sums, column.key in late)
            effects |= found
            if found and column.names != [column.name]:
                bases[column.key] = column.levels[0]
        if not effects:
            raise ValueError("No column of X moves the model's predictions.")
        self._check(sums, set(bases))
        stacked = np.stack(list(effects.values()), axis=3)
        prefixes = [f"{name}:" for name in self._output_names(stacked.shape[2])] or [""]
        names = [prefix + name for prefix in prefixes for name in effects]
        frame = self._frame(stacked, names, sums, alpha, "marginal effects")
        frame.attrs["base_levels"] = {
            scenarios.name_of(key): level if isinstance(level, int | float) else str(level)
            for key, level in bases.items()
        }
        return frame

    def _effects_of(self, column: Column, sums: Sums, is_used: bool) -> dict[str, Array]:
        """Return each effect as (points, groups, outputs, 1 + params), unless it is unused."""
        weight, failed = sums.get("weight", column.key), sums.get("failed", column.key)
        shape = (*sums.get("weight").shape, len(column.names), *self._summer.model.shape_of_total)
        effects = _divided(np.broadcast_to(sums.get("total", column.key), shape), weight)
        is_unserved = _moves_in_steps(column, sums) or (
            not column.is_numeric and sums.get("used", column.key).any()
        )
        is_lost = np.broadcast_to((failed > 0) | is_unserved, shape[:2])
        if is_lost.any():
            self.warnings.append(cautions.of_column(column, sums))
            effects[is_lost] = np.nan
        is_kept = np.asarray(np.nan_to_num(effects).any(axis=(0, 1, 3, 4)))
        if is_lost.any() or column.has_slope or (is_used and not is_kept.any()):
            is_kept[:] = True
        return {name: effects[:, :, i] for i, name in enumerate(column.names) if is_kept[i]}

    def _sum(self, columns: list[Column] | None) -> Sums:
        sums: Sums = self._reduce(replace(self._summer, columns=columns), Sums.merged)
        if not sums.arrays:
            raise ValueError("sample_weight is zero for every row; at least one must be non-zero.")
        return sums

    def _check(self, sums: Sums, contrasted: set[Any]) -> None:
        features, used = self._stored["columns"], self._summer.model.used
        if used is not None and len(features) != len(used):
            features = [features[position] for position in used]
        self.warnings += cautions.of_rows(self._summer, sums, features)
        self.warnings += cautions.of_dummies(self._summer, sums, contrasted)

    def _output_names(self, count: int) -> list[str]:
        outputs = getattr(self._fitted, "classes_", [f"y{i}" for i in range(count)])
        return [str(output) for output in outputs] if count > 1 else []

    def _frame(self, totals: Array, names: list[str], sums: Sums, alpha: float, what: str) -> Any:
        """`totals` has the points and groups first, and each value with its gradient last."""
        for message in self.warnings:
            warnings.warn(message, BootstrapWarning, stacklevel=4)
        rows = totals.reshape(-1, totals.shape[-1])
        has_rows = np.repeat(sums.get("weight").ravel() > 0, max(len(names), 1))
        # A value that no parameter moves, such as the slope beyond a cap, has no error at all.
        is_random = has_rows & np.isfinite(rows).all(axis=1) & rows[:, 1:].any(axis=1)
        values, gradients = rows[is_random, 0], rows[is_random, 1:]
        frame = from_gradients(self._estimates, values, gradients, what).frame(alpha)
        frame = frame.set_axis(np.flatnonzero(is_random)).reindex(range(len(rows)))
        for name in ("coef", "ci_lower", "ci_upper", "std_err"):
            fixed = rows[:, 0] * (name != "std_err")
            frame[name] = np.where(is_random, frame[name], fixed)
        return frame.set_axis(self._summer.scenarios.index(names))[has_rows]


def _as_discrete(column: Column) -> Column:
    """A dummy of which X has only one value, as among the treated, still gets its contrast."""
    if column.levels in ([0], [1]):
        column = replace(column, levels=[type(column.levels[0])(level) for level in (0, 1)])
    elif len(column.levels) == 1:
        raise ValueError(f"discrete needs two or more values of the column {column.name!r} in X.")
    return column.by_levels


def _values_at(given: list[Any], column: Column, reader: Reader) -> list[Any]:
    if not column.is_encoded:
        return scenarios.as_values(given, column.key, reader.few)
    known = dict.fromkeys([*column.levels, *reader.fitted_levels(column.key)])
    return scenarios.as_levels(given, column.key, list(known))


def _with_room_for(column: Column, values: list[Any], few: Table) -> Column:
    """Widen the range within which the column's steps stay, so that it holds `at`'s values."""
    if column.stepper is None:
        return column
    one, mover = few.take(slice(1)), column.stepper.mover
    numbers = [in_days(mover.values(one.with_level(column.key, value)))[0] for value in values]
    mover = replace(mover, extent=mover.extent.reaching(min(numbers), max(numbers)))
    return replace(column, stepper=replace(column.stepper, mover=mover))


def _moves_in_steps(column: Column, sums: Sums) -> bool:
    """Whether a numeric column changes the features, but in no row smoothly."""
    is_flat = column.is_numeric and not (
        column.has_slope or column.fault or sums.get("moved", column.key).any()
    )
    return is_flat and any(sums.get(name, column.key).any() for name in ("used", "failed"))


def _divided(totals: Array, weights: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return totals / weights[..., None, None, None]
