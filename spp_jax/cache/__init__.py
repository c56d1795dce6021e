"""Arrays and compiled programs on disk, and their limit. It knows no dataset."""
