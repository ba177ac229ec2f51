"""Time, memory and error."""

import time
import tracemalloc

import numpy as np


def timed(function):
    started = time.perf_counter()
    result = function()
    return time.perf_counter() - started, result


def median_times(functions, repeats):
    """Interleaved, so that a slow spell of the machine falls on all of them."""
    return np.median(
        [[timed(function)[0] for function in functions] for _ in range(repeats)], axis=0
    )


def peak_megabytes(function):
    """Of what Python and NumPy allocate."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def errors_of(model):
    return np.sqrt(np.diag(model.params_cov_))


def rms(errors, reference):
    return np.sqrt(np.mean((errors / reference - 1) ** 2))
