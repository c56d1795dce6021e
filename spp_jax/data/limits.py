"""Sizes far above real use, refused before anything that large is allocated."""

MAX_IMAGE_PIXELS = 170_000_000
MAX_IMAGE_BYTES = 2**30
MAX_RESIZED_PIXELS = 2**24
MAX_WINDOWS = 100_000
MAX_XML_BYTES = 2**24
MAX_TEXT_BYTES = 2**31
MAX_YAML_BYTES = 2**22
# Counted with every alias written out.
MAX_YAML_VALUES = 200_000
