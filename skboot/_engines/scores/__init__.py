"""The batched engine for the estimators that judge models by their predictions."""
