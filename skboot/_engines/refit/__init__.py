"""The engine for any estimator, and the probes that learn how it behaves."""
