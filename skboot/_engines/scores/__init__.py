"""The batched engine for held-out metrics, and what is known of those that it doesn't serve."""
