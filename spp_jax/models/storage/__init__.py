"""Our own saved models."""
