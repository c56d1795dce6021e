"""Names for array annotations, such as `Float[Array, "H W C"]`.

jaxtyping is a development dependency. The tests import it first and check shapes at run time;
elsewhere annotations are never evaluated, and placeholders do, which need no JAX.
"""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

Host: TypeAlias = np.ndarray

if TYPE_CHECKING or "jaxtyping" in sys.modules:
    import jax
    from jaxtyping import Bool, Float, Int, Shaped, UInt8

    Array: TypeAlias = jax.Array
    AnyArray: TypeAlias = jax.Array | np.ndarray
else:
    Array = AnyArray = Bool = Float = Int = Shaped = UInt8 = Any

__all__ = ["AnyArray", "Array", "Bool", "Float", "Host", "Int", "Shaped", "UInt8"]
