"""Read the user's estimator through its wrappers, and fit it again faithfully."""
