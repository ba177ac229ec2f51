"""Metrics and curves as functions of sums over the rows, which can be resampled in batches."""
