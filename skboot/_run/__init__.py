"""Time the pilots, carry out a plan, accumulate, stop."""
