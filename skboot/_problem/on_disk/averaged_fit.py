"""Fit a model that has no streaming fit, by averaging its fits on disjoint random parts."""

import math
import tempfile
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import sparse

from skboot._data.checksum import Checksum
from skboot._data.containers import InputError
from skboot._data.matrices import as_float, dense
from skboot._data.partitions import Partition, Partitions
from skboot._data.rows import Rows
from skboot._data.sources import with_checksum
from skboot._problem.on_disk.scan import Scan
from skboot._problem.on_disk.statistic import FitRows
from skboot._problem.settings import Settings
from skboot._sampling.randomness import Stream, generator
from skboot._typing import Array
from skboot._wrapped.target import Target

# A part's X takes 40 MB. Larger parts need more memory on every worker, and smaller ones raise the
# bias of the average, which is of order 1 / (rows in a part).
_VALUES_IN_A_PART = 5_000_000
# A judgement for small data: fewer parts leave workers idle, and more raise the bias.
_FEWEST_PARTS_AVERAGED = 4
# Sparse rows are made dense to be shuffled. At this width, which is a judgement, a full part has
# 25,000 rows, or 125 for each coefficient. That ratio falls with the square of the width.
_MOST_COLUMNS_IN_DENSE_PARTS = 200
# This many parts are also fitted in halves, which doubles their cost. The number is a judgement:
# the error of the estimated bias falls with its square root.
_PARTS_MEASURING_BIAS = 8
AVERAGED_ATTRIBUTES = ("coef_", "intercept_", "params_")


@dataclass(frozen=True)
class Layout:
    """Convert rows to a data frame of floats and back, since Dask can only shuffle frames.

    The columns are X, the weight, y or its class number, and a random key.
    """

    width: int
    y_shape: tuple[int, ...] | None
    classes: Array | None
    has_weight: bool

    def pack(self, rows: Rows, keys: Array) -> pd.DataFrame:
        columns = [dense(as_float(rows.X)), rows.weight_or_ones]
        if rows.y is not None:
            columns.append(
                rows.y if self.classes is None else np.searchsorted(self.classes, rows.y)
            )
        frame = pd.DataFrame(np.column_stack(columns).astype(np.float64)).rename(columns=str)
        return frame.assign(key=keys)

    def unpack(self, frame: pd.DataFrame) -> Rows:
        values = frame.sort_values("key").drop(columns="key").to_numpy()
        y = None
        if self.y_shape is not None:
            y = values[:, self.width + 1 :].reshape(-1, *self.y_shape)
            y = y if self.classes is None else self.classes[y.astype(np.intp)]
        return Rows(values[:, : self.width], y, values[:, self.width] if self.has_weight else None)


def fit_by_averaging(
    estimator: Any, fit_rows: FitRows, partitions: Partitions, scan: Scan, settings: Settings
) -> tuple[int, Array]:
    """Replace the fitted estimator's coefficients by their mean over the parts, weighted by size.

    Returns the number of parts, and the estimated bias (params,) of that mean.
    """
    if not hasattr(estimator, "coef_"):
        raise ValueError(
            f"On data on disk, {type(estimator).__name__} is fitted by averaging coef_ over "
            "parts, so it must have coef_."
        )
    if isinstance(getattr(type(estimator), "coef_", None), property):
        raise ValueError(
            f"{type(estimator).__name__} derives coef_ from its training rows, so fits on parts of "
            "data on disk can't be averaged. Use a linear model such as LinearSVC."
        )
    rows = scan.sketch().rows[:0]
    if sparse.issparse(rows.X) and rows.X.shape[1] > _MOST_COLUMNS_IN_DENSE_PARTS:
        raise ValueError(
            f"On data on disk, {type(estimator).__name__} is fitted on dense parts, of at most "
            f"{_MOST_COLUMNS_IN_DENSE_PARTS} encoded columns. Merge rare levels, or use least "
            "squares or a GLM."
        )
    classes = getattr(estimator, "classes_", None)
    layout = Layout(
        rows.X.shape[1],
        None if rows.y is None else rows.y.shape[1:],
        classes,
        rows.weight is not None,
    )
    empty = layout.pack(rows, np.empty(0, np.int64))
    n_parts = max(math.ceil(scan.n_rows * layout.width / _VALUES_IN_A_PART), _FEWEST_PARTS_AVERAGED)
    fit_part = dask.delayed(partial(_fit_part, layout, fit_rows, scan.n_rows), pure=False)
    with tempfile.TemporaryDirectory() as folder:
        source = partitions.source
        keyed = with_checksum(partitions.on_rows(partial(_with_keys, layout, settings.seed)))
        read = source.delayed(keyed, folder)
        frames = [dask.delayed(_frame_of)(each, empty) for each in read]
        shuffled = dd.from_delayed(frames, meta=empty).shuffle("key", npartitions=n_parts)
        # Without optimisation, the checksums and the parts share one read of each partition.
        parts = shuffled.to_delayed(optimize_graph=False)
        checksum = dask.delayed(_merged)([dask.delayed(_checksum_of)(each) for each in read])
        checksum, *results = source.compute(
            [checksum, *(fit_part(part, i < _PARTS_MEASURING_BIAS) for i, part in enumerate(parts))]
        )
    source.confirm(checksum)
    sizes = [size for size, _, _ in results]
    for name in results[0][1]:
        setattr(
            estimator,
            name,
            np.average([fit[name] for _, fit, _ in results], axis=0, weights=sizes)[()],
        )
    # A fit on n rows has a bias of about b/n, and one on half of them 2b/n. So the halves' mean fit
    # less the whole part's fit estimates b/n.
    return n_parts, np.mean([excess for _, _, excess in results if excess is not None], axis=0)


def _with_keys(layout: Layout, seed: int, partition: Partition) -> pd.DataFrame:
    """Pack a partition with a random key for each row, which decides the row's part."""
    rng = generator(seed, Stream.PARTITION, 3, partition.number)
    return layout.pack(partition.rows, rng.integers(2**63, size=len(partition.rows)))


def _frame_of(read: tuple[Checksum, pd.DataFrame | None] | None, empty: pd.DataFrame) -> Any:
    return empty if read is None or read[1] is None else read[1]


def _checksum_of(read: tuple[Checksum, Any] | None) -> Checksum | None:
    return read and read[0]


def _merged(checksums: list[Checksum | None]) -> Checksum:
    return reduce(Checksum.merged, filter(None, checksums))


def _fit_part(
    layout: Layout, fit_rows: FitRows, n_rows: int, frame: pd.DataFrame, with_halves: bool
) -> tuple[int, dict[str, Any], Array | None]:
    """Fit one part. Return its number of rows, its coefficients, and an estimate of their bias.

    That estimate is the mean of the two halves' fits less the part's, or None unless `with_halves`.
    """

    def fit(rows: Rows) -> Any:
        try:
            model = fit_rows(rows, n_rows / len(rows))
            if layout.classes is not None and len(model.classes_) < layout.classes.size:
                raise ValueError("a class is missing from it")
        except Exception as error:
            raise InputError(
                f"The fit on a random part of {len(rows):,} rows failed: {error}"
            ) from error
        return model

    rows = layout.unpack(frame)
    model = fit(rows)
    excess = None
    if with_halves:
        target, middle = Target(model, None), len(rows) // 2
        halves = [target.read(fit(half)) for half in (rows[:middle], rows[middle:])]
        excess = np.mean(halves, axis=0) - target.read(model)
    return (
        len(rows),
        {name: getattr(model, name) for name in AVERAGED_ATTRIBUTES if hasattr(model, name)},
        excess,
    )
