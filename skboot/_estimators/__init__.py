"""Estimators that are usable alone and inside `BootstrapSE`."""
