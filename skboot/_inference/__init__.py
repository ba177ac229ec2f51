"""Tables, intervals, tests and plots from a finished run."""
