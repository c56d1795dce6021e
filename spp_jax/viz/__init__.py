"""Pictures of boxes, curves and feature maps. Nothing here opens a window."""
