"""Top-k error and average precision."""
