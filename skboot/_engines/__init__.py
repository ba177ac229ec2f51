"""Turn a subsample and a matrix of weights into a matrix of parameters."""
