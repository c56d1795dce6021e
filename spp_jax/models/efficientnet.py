"""Where pickles of earlier releases, such as a scikit-learn pipeline's, look for these classes."""

from spp_jax.models.backbones.efficientnet import BlockSpec, EfficientNetLite, InvertedBottleneck

__all__ = ["BlockSpec", "EfficientNetLite", "InvertedBottleneck"]
