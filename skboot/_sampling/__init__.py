"""Draw subsamples of units (rows, clusters or blocks), and each unit's count in a resample."""
