"""Training a network, from scratch or from a pretrained backbone (section 3.1)."""
