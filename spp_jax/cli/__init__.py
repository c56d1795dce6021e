"""The `spp` command: parses, calls the library, prints."""
