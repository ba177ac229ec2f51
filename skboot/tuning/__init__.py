"""The closed forms of Ma, Leng and Wang, *Optimal Subsampling Bootstrap for Massive Data*."""

from skboot.tuning._closed_forms import (
    error_constants,
    mean_squared_error,
    optimal_blb,
    optimal_sb_sdb,
)

__all__ = ["error_constants", "mean_squared_error", "optimal_blb", "optimal_sb_sdb"]
