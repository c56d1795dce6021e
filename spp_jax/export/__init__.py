"""Writing models as ONNX, and running those files without JAX."""

from typing import TYPE_CHECKING

from spp_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from spp_jax.export.writing import export_onnx

__all__ = ["export_onnx"]
__getattr__, __dir__ = lazy_exports(__name__, {"export.writing": ["export_onnx"]})
