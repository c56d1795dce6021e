"""A file for each family of networks."""
