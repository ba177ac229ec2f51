"""The main pass over the rows, which sums predictions or effects for every point and group."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from skboot._data.containers import check_weight_values, is_frame
from skboot._data.matrices import chunks, dense
from skboot._data.sources import Raw
from skboot._inference.effects.columns import Column
from skboot._inference.effects.fitted_ranges import is_far
from skboot._inference.effects.moving import differing
from skboot._inference.effects.responses import Groups, LinearResponse, Model, OwnResponse
from skboot._inference.effects.scenarios import Scenarios
from skboot._inference.effects.slopes import Derivatives
from skboot._inference.effects.table import Table, in_days, shifted
from skboot._recording import recorded_warnings
from skboot._typing import Array

# Transformers of data frames cost some milliseconds for each call, so their chunks are this much
# longer than those that fit in the cache. It is a judgement, which keeps a chunk to about 32 MB.
_LONGER_CHUNKS_FOR_TRANSFORMERS = 16
# Of each chunk, so many rows are compared with the fitted ones. They give a share of 10% to ±2%.
_ROWS_COMPARED_WITH_THE_FIT = 256


@dataclass(frozen=True)
class Sums:
    """Named arrays, which are added when two parts of the rows are merged.

    The first axis of each is the point of the grid. An array that is absent counts as zero.
    """

    arrays: dict[tuple[str, Any], Array] = field(default_factory=dict)
    examples: dict[Any, str] = field(default_factory=dict)  # by column: where or why it failed

    def merged(self, other: "Sums") -> "Sums":
        names = self.arrays | other.arrays
        arrays = {name: self.arrays.get(name, 0) + other.arrays.get(name, 0) for name in names}
        return Sums(arrays, other.examples | self.examples)  # type: ignore[arg-type]

    def get(self, name: str, key: Any = None) -> Array:
        return self.arrays.get((name, key), np.zeros(()))


@dataclass(frozen=True)
class Summer:
    """Sums one part of the rows. Its results, by name and column:

    - "total": (points, groups, effects, outputs, 1 + params), and "weight": (points, groups).
      The column None holds the predictions themselves;
    - "failed": (points, groups), the weight of the rows in which a column has no slope;
    - "moved" and "used": whether small steps, and any change at all, reach the features;
    - "far": (points,) for a raw column, and (points, features) for None. It is the weight of the
      rows that lie far from the fitted ones;
    - "signs": (points, 2, outputs), the weight of negative and of positive predictions;
    - "together": (points, 1 + dummies, 1 + dummies), the counts of rows in which both are 1.
    """

    model: Model
    scenarios: Scenarios
    columns: list[Column] | None  # None for the mean predictions
    extra: list[Any]  # columns that only `by` reads
    dummies: list[Any]
    fitted_ranges: Array | None  # (2, features)
    raw_ranges: dict[Any, tuple[float, float]]
    width: int  # about the number of values that a row takes in the work

    def __call__(self, raw: Raw) -> Sums:
        table, weights = Table.of(raw.X), np.ones(len(raw.X))
        if raw.sample_weight is not None:
            weights = np.asarray(raw.sample_weight, dtype=np.float64).ravel()
            check_weight_values(weights, raw.sample_weight)
        length = next(chunks(len(table), self.width)).stop
        if self.model.linear is None or (self.model.parts.transformers and is_frame(raw.X)):
            length *= _LONGER_CHUNKS_FOR_TRANSFORMERS
        pieces = (slice(start, start + length) for start in range(0, len(table), length))
        each = (self._of_chunk(table.take(rows), weights[rows]) for rows in pieces)
        return reduce(Sums.merged, each)

    def _of_chunk(self, table: Table, weights: Array) -> Sums:
        if not weights.all():  # the model needn't be able to predict those rows
            table, weights = table.take(np.flatnonzero(weights)), weights[weights > 0]
        if not weights.size:
            return Sums()
        groups, table = self.scenarios.groups(table, weights), table.without(self.extra)
        if self.columns and self.model.parts.transformers:
            table = table.by_columns()
        found, points = Sums(), self.scenarios.points
        for number, point in enumerate(points):
            changed = reduce(lambda own, pair: own.with_level(*pair), point.items(), table)
            for name, key, value in self._at_point(changed, table, groups):
                if isinstance(value, str):
                    found.examples.setdefault(key, value)
                    continue
                shape = (len(points), *np.shape(value))
                found.arrays.setdefault((name, key), np.zeros(shape))[number] = value
        return found

    def _at_point(
        self, table: Table, observed: Table, groups: Groups
    ) -> Iterator[tuple[str, Any, Any]]:
        response = self._response(table, observed)
        yield "weight", None, groups.sums()
        yield from (("far", *pair) for pair in self._far(table, response.design, groups.weights))
        if self.dummies:
            ones = [observed.labels(key).to_numpy(np.float32, na_value=0) for key in self.dummies]
            stacked = np.array([np.ones(len(table), np.float32), *ones])
            yield "together", None, stacked @ stacked.T
        if self.model.takes_logs:
            yield "signs", None, [groups.weights @ (s * response.means >= 0) for s in (-1, 1)]
        if self.columns is None:
            yield "total", None, response.total(groups)[:, None]
        for column in self.columns or ():
            vary = self._slope if column.is_numeric else self._contrasts
            try:
                found = list(vary(column, table, response, groups))
            except ValueError as error:  # the pipeline refuses a combination of values
                found = [("failed", groups.sums()), ("error", f"the model raised {error!r:.200}")]
            yield from ((name, column.key, value) for name, value in found)

    def _slope(
        self, column: Column, table: Table, response: LinearResponse | OwnResponse, groups: Groups
    ) -> Iterator[tuple[str, Any]]:
        values = None
        if column.fault:
            yield from (("failed", groups.sums()), ("example", column.fault))
            return
        if column.stepper is None:
            if self.model.parts.transformers:  # then the column has only gaps
                return
            ones = np.ones((len(table), 1))
            features = self.model.feature_at(table.keys.index(column.key))
            moving = Derivatives(features, ones[:, : features.size], np.zeros(len(table), bool))
        else:
            if (values := table.numbers(column.key)) is None:  # this partition has only gaps
                return
            moving = column.stepper.derivatives(table, response.design)
            groups = groups.times(column.stepper.mover.is_known(values))
        yield "weight", groups.sums()
        if self.model.takes_logs:
            values = table.numbers(column.key) if values is None else values
            if values is not None and values.dtype.kind == "f":  # a date has no zero
                groups = groups.times(np.nan_to_num(values))
        if (is_failed := moving.failed & (groups.weights != 0)).any():
            yield "failed", replace(groups, weights=np.abs(groups.weights) * is_failed).sums()
            yield (
                "example",
                f"it has no finite slope at {table.labels(column.key).iloc[is_failed.argmax()]}",
            )
        if moving.values.any():
            yield "moved", 1
            yield "total", response.slope_total(groups, moving)[:, None]
        elif not column.has_slope:
            yield "used", self._is_used(column, table, response)

    def _contrasts(
        self, column: Column, table: Table, response: LinearResponse | OwnResponse, groups: Groups
    ) -> Iterator[tuple[str, Any]]:
        yield "weight", groups.sums()
        if not column.has_few_levels or len(column.levels) < 2:
            yield "used", self._is_used(column, table, response)
        else:
            first, *others = (
                self.model.at(self._design_at(table, column, level)).total(groups)
                for level in column.levels
            )
            yield "total", np.stack(others, axis=1) - first[:, None]

    def _is_used(self, column: Column, table: Table, response: Any) -> bool:
        """Tell whether any row's features change when the column is set to an extreme value."""
        designs = [
            self._design_at(table, column, level)
            for level in column.levels[:1] + column.levels[-1:]
        ]
        if (ends := self.raw_ranges.get(column.key)) and (
            own := table.numbers(column.key)
        ) is not None:
            moved = (shifted(own, end - in_days(own))[0] for end in ends)
            designs += [self.model.design(table.with_numbers(column.key, each)) for each in moved]
        return any(differing(design, response.design).any() for design in designs)

    def _design_at(self, table: Table, column: Column, level: Any) -> Any:
        with recorded_warnings():  # the rows as they are have given any that concern the user
            return self.model.design(table.with_level(column.key, level))

    def _response(self, table: Table, observed: Table) -> LinearResponse | OwnResponse:
        try:
            return self.model.at(self.model.design(table))
        except ValueError as error:
            if table is observed:
                raise
            self.model.at(self.model.design(observed))  # which raises if X itself is at fault
            point = {key: table.labels(key).iloc[:1].tolist()[0] for key in self.scenarios.at}
            raise ValueError(
                f"The model can't predict at {point}. A transformer refuses that value, or turns "
                "it into NaN or infinity, as a log does with 0."
            ) from error

    def _far(self, table: Table, design: Any, weights: Array) -> Iterator[tuple[Any, Array]]:
        step = len(weights) // _ROWS_COMPARED_WITH_THE_FIT | 1  # odd, so less often a period
        some, shares = table.take(slice(None, None, step)), weights[::step]
        shares = shares * weights.sum() / shares.sum()
        if self.fitted_ranges is not None:
            yield None, shares @ is_far(dense(design[::step]), *self.fitted_ranges)
        for key, ends in self.raw_ranges.items():
            if (values := some.numbers(key)) is not None:
                yield key, shares @ is_far(in_days(values), *ends)
