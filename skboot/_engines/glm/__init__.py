"""The batched engine for least squares, ridge and generalised linear models."""
