"""Names for array annotations, such as `Float[Array, "H W C"]`.

jaxtyping is a development dependency. The tests import it first and check shapes at run time;
elsewhere annotations are never evaluated, and placeholders do.
"""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array
Host: TypeAlias = np.ndarray
AnyArray: TypeAlias = jax.Array | np.ndarray

if TYPE_CHECKING or "jaxtyping" in sys.modules:
    from jaxtyping import Bool, Float, Int, Shaped, UInt8
else:
    Bool = Float = Int = Shaped = UInt8 = Any

__all__ = ["AnyArray", "Array", "Bool", "Float", "Host", "Int", "Shaped", "UInt8"]
