"""The batched engine for `ScoreEstimator`, and rough influence values for unknown metrics."""
