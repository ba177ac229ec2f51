"""Stage 4: run the plan, and add its replicates up to a covariance."""
