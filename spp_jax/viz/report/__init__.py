"""The page that shows what a model gets wrong. It opens from disk, and needs no network."""
