"""Choose units (rows, clusters, blocks) and draw their weights."""
