"""The unit of work: task r, with seed r, gives a small batch of deviations.

Each scheme is one class. The rest of the run sees only what `Job` offers.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from skboot._data.noise import Noise
from skboot._data.rows import Rows, Sample
from skboot._engines.base import NOISE_CELLS, Engine, FitLog, Resampler
from skboot._pilot.proxy import Controls, Proxy
from skboot._sampling.randomness import Stream, generator
from skboot._sampling.samplers import Draw, Sampler
from skboot._sampling.units import Units
from skboot._typing import Array
from skboot._workers import single_threaded_blas
from skboot.tuning._planner import Sizes

# Units times parameters, up to which TB measures each unit's influence for BCa. A judgement: with
# more, the deviations' own skewness gives the acceleration as well.
_MOST_BCA_CELLS = 100_000


@dataclass(frozen=True)
class Batch:
    deviations: Array  # (replicates, params), on the scale of the full data
    controls: Array | None  # (replicates, features of the proxy)
    influence: Array | None  # (units, params): the sum of noise times deviation, for BCa
    n_unconverged: int
    messages: Counter[str]


@dataclass(frozen=True)
class Prepared:
    """A subsample that is ready to be resampled."""

    draw: Draw
    resampler: Resampler
    controls: Controls | None


@dataclass(eq=False)
class Job:
    """BLB and SDB: a task draws a subsample, and resamples it `n_resamples` times."""

    n_resamples: int  # in one task
    rows: Rows
    units: Units
    sampler: Sampler
    engine: Engine
    full_fit: Array
    seed: int
    linearised_from: float  # as in `Route`
    proxy: Proxy | None = None
    stream: Stream = Stream.RUN

    def __getstate__(self) -> dict[str, Any]:
        return {name: None if name.startswith("_cached") else v for name, v in vars(self).items()}

    def __sizeof__(self) -> int:
        """Dask's joblib backend sends a large argument once, and judges it by this."""
        X = self.rows.X
        return 2**16 + (X.data if sparse.issparse(X) else X).nbytes

    @property
    def group_size(self) -> int:
        """How many consecutive replicates share a subsample."""
        return self.n_resamples

    def sizes_after(self, sizes: Sizes, n_tasks: int, n_replicates: int) -> Sizes:
        """The sizes of a run that has made so many."""
        return replace(sizes, R=n_tasks)

    def run(self, index: int) -> Batch:
        log = self._log(index)
        return self.resample(self.prepare(self._rng(index), log), index, log)

    @property
    def first_size(self) -> int:
        """The replicates of a whole first task."""
        return self.n_resamples

    def start(self) -> Callable[[int], Batch]:
        """Prepare the first task. Return the function that runs it with so many replicates."""
        prepared = self.prepare(self._rng(0), self._log(0))
        return lambda count: self._shortened(count).resample(prepared, 0, self._log(0))

    def _shortened(self, count: int) -> "Job":
        return replace(self, n_resamples=count)

    def prepare(self, rng: np.random.Generator, log: FitLog) -> Prepared:
        return self._prepare(rng, log, own_fit=None)

    def resample(self, prepared: Prepared, index: int, log: FitLog) -> Batch:
        deviations, controls, influence = [], [], None
        for noise in self._noise(prepared.draw, index):
            deviations.append(prepared.resampler.deviations(noise, log))
            influence = self._influence(noise, deviations[-1])
            if prepared.controls is not None:
                controls.append(self._controls(prepared.controls, noise))
        all_controls = np.concatenate(controls) if controls else None
        factor = self.units.shared_factor
        influence = None if influence is None else factor * influence
        made = np.concatenate(deviations)
        made *= factor
        return Batch(made, all_controls, influence, log.n_unconverged, log.messages)

    def _rng(self, index: int) -> np.random.Generator:
        return generator(self.seed, self.stream, index, 0)

    def _log(self, index: int) -> FitLog:
        return FitLog(generator(self.seed, self.stream, index, 1))

    def _draw(self, rng: np.random.Generator) -> tuple[Draw, Sample]:
        draw = self.sampler.draw(rng)
        return draw, self.units.sample(self.rows, draw.ids, draw.base)

    def _prepare(self, rng: np.random.Generator, log: FitLog, own_fit: Array | None) -> Prepared:
        draw, sample = self._draw(rng)
        exact = self.n_resamples < self.linearised_from
        resampler = self.engine.resampler(sample, log, exact, own_fit)
        return Prepared(draw, resampler, Controls(self.proxy, sample) if self.proxy else None)

    def _noise(self, draw: Draw, index: int) -> Iterator[Noise]:
        rng = generator(self.seed, self.stream, index, 2)
        step = max(NOISE_CELLS // self.sampler.noise_rows, 1)
        for start in range(0, self.n_resamples, step):
            yield self.sampler.noise(rng, draw, min(step, self.n_resamples - start))

    def _controls(self, controls: Controls, noise: Noise) -> Array:
        return controls.of(noise)

    def _influence(self, noise: Noise, deviations: Array) -> Array | None:
        return None


class SubsampleFitJob(Job):
    """SB: a task fits one subsample of n units, and scales its deviation by sqrt(n / N)."""

    def run(self, index: int) -> Batch:
        log, (draw, sample) = self._log(index), self._draw(self._rng(index))
        size = self.sampler.noise_rows if self.units.has_unequal_factors else draw.ids.size
        scale = math.sqrt(size / self.units.total)
        deviation = (
            self.units.shared_factor * scale * (self.engine.fit(sample, log) - self.full_fit)
        )
        controls = None
        if self.proxy is not None:
            controls = scale * Controls(self.proxy, sample).of(Noise(draw.base[:, None]))
        return Batch(deviation[None], controls, None, log.n_unconverged, log.messages)


@dataclass(eq=False)
class FullJob(Job):
    """TB: all units are prepared once, and a task makes the next `n_resamples` resamples."""

    n_replicates: int | None = None  # in all, which cuts the last task short
    _cached_sample: Prepared | None = field(default=None, repr=False)
    _cached_block: tuple[int, Noise] | None = field(default=None, repr=False)

    @property
    def group_size(self) -> int:
        return 1

    def sizes_after(self, sizes: Sizes, n_tasks: int, n_replicates: int) -> Sizes:
        return replace(sizes, B=n_replicates)

    def prepare(self, rng: np.random.Generator, log: FitLog) -> Prepared:
        if self._cached_sample is None:
            self._cached_sample = self._prepare(rng, log, self.full_fit)
        return self._cached_sample

    @property
    def first_size(self) -> int:
        return min(self.n_resamples, self.n_replicates or self.n_resamples)

    def _shortened(self, count: int) -> Job:
        return replace(self, n_replicates=count)

    def _noise(self, draw: Draw, index: int) -> Iterator[Noise]:
        # Drawn in blocks whatever the size of a task, so that both engines see the same counts.
        start, size = index * self.n_resamples, self.engine.block_size(self.units.count)
        count = min(self.n_resamples, (self.n_replicates or start + size) - start)
        number, offset = divmod(start, size)
        block = self._cached_block
        if block is None or block[0] != number:
            noise = self.sampler.noise(generator(self.seed, self.stream, number, 2), draw, size)
            block = self._cached_block = (number, noise)
        yield block[1].resamples(slice(offset, offset + count))

    def _influence(self, noise: Noise, deviations: Array) -> Array | None:
        is_small = self.units.count * self.full_fit.size <= _MOST_BCA_CELLS
        return noise.of() @ np.nan_to_num(deviations) if is_small else None


class ThinnedJob(FullJob):
    """TB on a sample of each cluster's rows. Their controls are followed by those of all rows."""

    def _controls(self, controls: Controls, noise: Noise) -> Array:
        assert self.proxy is not None
        return np.hstack([controls.of(noise), noise.sums(self.proxy.unit_totals).T])


def run_tasks(job: Job, indices: range) -> list[Batch]:
    with single_threaded_blas():
        return [job.run(index) for index in indices]
