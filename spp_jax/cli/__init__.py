"""The `spp` command: parses, calls the library, prints.

Whatever needs JAX or matplotlib is imported where it is used, so that help comes at once.
"""
