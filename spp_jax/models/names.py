"""The names of networks and of the shipped detectors. Importing this loads neither JAX nor Flax."""

from typing import Literal

Architecture = Literal["zf5", "convnet5", "overfeat5", "overfeat7"]
NetworkName = Literal[
    "efficientnet-lite0", "efficientnet-lite2", "resnet18", "resnet50", "dinov2-small"
]
ShippedName = Literal["sppnet-voc", "sppnet-voc-accurate"]

LITE0, LITE2 = "efficientnet-lite0", "efficientnet-lite2"
RESNET18, RESNET50, DINOV2_SMALL = "resnet18", "resnet50", "dinov2-small"
SPPNET_VOC, SPPNET_VOC_ACCURATE = "sppnet-voc", "sppnet-voc-accurate"

SHIPPED = (SPPNET_VOC, SPPNET_VOC_ACCURATE)
HUB_PREFIX = "hf:"
# A commit gives every user the same weights.
ON_THE_HUB = {
    LITE0: "hf:timm/tf_efficientnet_lite0.in1k@e074755b39c3cd8ca77d917a7cfb62e70da6bf88",
    LITE2: "hf:timm/tf_efficientnet_lite2.in1k",  # No commit of it has been checked.
    RESNET18: "hf:timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf",
    RESNET50: "hf:timm/resnet50.a1_in1k@767268603ca0cb0bfe326fa87277f19c419566ef",
    DINOV2_SMALL: "hf:facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056",
}
