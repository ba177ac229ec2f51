"""Marginal effects and mean predictions: averages over rows, in the units of the raw columns."""
