"""Stage 1: fit the estimator, and state its rows and units."""
