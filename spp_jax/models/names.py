"""The names of networks and of the shipped detector. Importing this loads neither JAX nor Flax."""

from typing import Literal

Architecture = Literal["zf5", "convnet5", "overfeat5", "overfeat7"]
LITE0, LITE2 = "efficientnet-lite0", "efficientnet-lite2"
SPPNET_VOC = "sppnet-voc"
