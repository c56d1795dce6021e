"""SVMs on the features of a trained network (sections 3.2 and 3.3)."""
