"""From any format's records to a `Dataset`: pairing, duplicates, splits, classes and boxes."""
