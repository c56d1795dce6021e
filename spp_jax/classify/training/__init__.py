"""Training a network from scratch (section 3.1)."""
