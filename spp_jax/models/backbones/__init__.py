"""A file for each family of convolutional networks."""
