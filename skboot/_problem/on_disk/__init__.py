"""Data larger than memory: a few streaming passes reduce them to a problem that fits."""
