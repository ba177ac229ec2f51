"""Stage 3: time the engine, try subsamples, and choose the scheme and its sizes."""
