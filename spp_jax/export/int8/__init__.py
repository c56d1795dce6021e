"""Turning a float graph into one that computes in 8 bits. It knows no model."""
