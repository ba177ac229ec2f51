"""Stage 2: measure leverage, influence and the estimator's behaviour."""
