"""Where pickles of earlier releases, such as a scikit-learn pipeline's, look for these classes."""

from spp_jax.models.backbones.linear import Convolution
from spp_jax.models.backbones.paper import PaperBackbone

__all__ = ["Convolution", "PaperBackbone"]
