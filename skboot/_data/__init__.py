"""Read rows by position or in partitions, from arrays, data frames and files alike."""
