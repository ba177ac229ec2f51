"""The unit of work: task r, with seed r, gives a small batch of deviations."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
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

_FEW_RESAMPLES = 100  # cheap to solve exactly, and too few to average out an approximation
_MOST_INFLUENCE_CELLS = 100_000


@dataclass(frozen=True)
class Batch:
    deviations: Array  # (replicates, params), on the scale of the full data
    controls: Array | None
    influence: Array | None  # (units, params): the sum of noise times deviation, for BCa
    n_unconverged: int
    messages: Counter[str]


@dataclass(frozen=True)
class Prepared:
    draw: Draw
    resampler: Resampler
    controls: Controls | None


@dataclass(eq=False)
class Job:
    """The four schemes are four settings of `run`."""

    method: str
    n_resamples: int  # in one task
    rows: Rows
    units: Units
    sampler: Sampler
    engine: Engine
    full_fit: Array
    seed: int
    exact: bool
    proxy: Proxy | None = None
    is_thinned: bool = False  # `rows` are a sample; the controls of all rows then follow theirs
    n_replicates: int | None = None  # cuts TB's last task short
    stream: Stream = Stream.RUN
    whole: Prepared | None = field(default=None, repr=False)  # TB's one sample, prepared once
    block: tuple[int, Noise] | None = field(default=None, repr=False)  # TB's latest noise
    first_batch: Batch | None = field(default=None, repr=False)  # if a pilot has run task 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "whole": None, "block": None}

    def __sizeof__(self) -> int:
        """Dask's joblib backend sends a large argument once, and judges it by this."""
        X = self.rows.X
        return 2**16 + (X.data if sparse.issparse(X) else X).nbytes

    def bind(self, rng: np.random.Generator, log: FitLog) -> Prepared:
        if self.whole is not None:
            return self.whole
        draw, sample = self._draw(rng)
        is_whole = self.method == "tb"
        exact = self.exact or (not is_whole and self.n_resamples < _FEW_RESAMPLES)
        resampler = self.engine.resampler(sample, log, exact, self.full_fit if is_whole else None)
        prepared = Prepared(draw, resampler, Controls(self.proxy, sample) if self.proxy else None)
        if is_whole:
            self.whole = prepared
        return prepared

    def _draw(self, rng: np.random.Generator) -> tuple[Draw, Sample]:
        draw = self.sampler.draw(rng)
        return draw, self.units.sample(self.rows, draw.ids, draw.base)

    def run(self, index: int) -> Batch:
        if index == 0 and self.first_batch is not None:
            return self.first_batch
        rng = generator(self.seed, self.stream, index, 0)
        log = FitLog(generator(self.seed, self.stream, index, 1))
        if self.method == "sb":
            return self._subsample_against_full_fit(rng, log)
        return self.resample(self.bind(rng, log), index, log)

    def _noise(self, draw: Draw, index: int) -> Iterator[Noise]:
        if self.method != "tb":
            rng = generator(self.seed, self.stream, index, 2)
            step = max(NOISE_CELLS // self.sampler.noise_rows, 1)
            for start in range(0, self.n_resamples, step):
                yield self.sampler.noise(rng, draw, min(step, self.n_resamples - start))
            return
        # Drawn in blocks whatever the size of a task, so that both engines see the same weights.
        start, size = index * self.n_resamples, self.engine.block_size(self.units.count)
        count = min(self.n_resamples, (self.n_replicates or start + size) - start)
        number, offset = divmod(start, size)
        block = self.block
        if block is None or block[0] != number:
            noise = self.sampler.noise(generator(self.seed, self.stream, number, 2), draw, size)
            block = self.block = (number, noise)
        yield block[1].resamples(slice(offset, offset + count))

    def resample(self, prepared: Prepared, index: int, log: FitLog) -> Batch:
        cells = prepared.draw.ids.size * self.full_fit.size
        has_influence = self.method == "tb" and cells <= _MOST_INFLUENCE_CELLS
        deviations, controls, influence = [], [], []
        for noise in self._noise(prepared.draw, index):
            deviations.append(prepared.resampler.deviations(noise, log))
            if prepared.controls is not None:
                controls.append(self._controls(prepared.controls, noise))
            if has_influence:
                influence.append(noise.of() @ np.nan_to_num(deviations[-1]))
        return Batch(
            np.concatenate(deviations),
            np.concatenate(controls) if controls else None,
            np.sum(influence, axis=0) if influence else None,
            log.n_unconverged,
            log.messages,
        )

    def _controls(self, controls: Controls, noise: Noise) -> Array:
        if not self.is_thinned:
            return controls.of(noise)
        assert self.proxy is not None
        return np.hstack([controls.of(noise), noise.sums(self.proxy.unit_totals).T])

    def _subsample_against_full_fit(self, rng: np.random.Generator, log: FitLog) -> Batch:
        draw, sample = self._draw(rng)
        scale = np.sqrt(draw.ids.size / self.units.total)
        deviation = scale * (self.engine.fit(sample, log) - self.full_fit)
        controls = None
        if self.proxy is not None:
            controls = scale * Controls(self.proxy, sample).of(Noise(draw.base[:, None]))
        return Batch(deviation[None], controls, None, log.n_unconverged, log.messages)


def run_tasks(job: Job, indices: range) -> list[Batch]:
    with single_threaded_blas():
        return [job.run(index) for index in indices]
