"""The `learned` preset: a trained proposer, then pooled windows into linear SVMs."""
