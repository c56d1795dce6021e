"""Finding other people's weights, and renaming each family's."""
