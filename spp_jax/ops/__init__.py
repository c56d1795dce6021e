"""Pure functions on arrays. `spp_jax` re-exports the public ones.

Maps are channels-last. A box is float `(x0, y0, x1, y1)` in pixels; a window is integer
`(x0, y0, x1, y1)` in cells, end exclusive. A pooled vector holds the levels in the order given,
each level's bins row by row, channels fastest.
"""
