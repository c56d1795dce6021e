"""Getting arrays to a device: batches, shape buckets and the cache on disk."""
