"""Stage 5: say which SEs can be trusted. Checks yield findings, and change nothing."""
