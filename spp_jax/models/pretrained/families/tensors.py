"""Taking PyTorch's arrays by name, in our layouts, with a record of which are left."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from spp_jax.errors import InputError
from spp_jax.models.pretrained.families.base import Arrays, UnknownArchitectureError

# None stands for any length.
Shape = Sequence[int | None]


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


class Tensors:
    """Methods that give a layer take our shape of its kernel, and give `kernel` and `bias`."""

    def __init__(self, state: Mapping[str, np.ndarray]) -> None:
        self._left = dict(state)
        self.discard(r".*\.num_batches_tracked")

    def __contains__(self, name: str) -> bool:
        return name in self._left

    def rename(self, pattern: str, replacement: str) -> None:
        renamed: Arrays = {}
        for name, array in self._left.items():
            if (new := re.sub(pattern, replacement, name)) in renamed:
                raise UnknownArchitectureError(f"it holds {new} under two names")
            renamed[new] = array
        self._left = renamed

    def discard(self, pattern: str) -> None:
        """Drop the arrays whose whole name matches, which play no part in the network."""
        self._left = {k: v for k, v in self._left.items() if not re.fullmatch(pattern, k)}

    def count(self, template: str, start: int = 0) -> int:
        """How many arrays are named `template` with consecutive numbers in its braces."""
        end = start
        while template.format(end) in self:
            end += 1
        return end - start

    def shape(self, name: str, expected: Shape) -> tuple[int, ...]:
        if name not in self:
            raise UnknownArchitectureError(f"it has no array {name}")
        found = self._left[name].shape
        if len(found) != len(expected) or any(
            not length or wanted not in (None, length)
            for length, wanted in zip(found, expected, strict=True)
        ):
            wanted = ", ".join("any" if length is None else str(length) for length in expected)
            raise UnknownArchitectureError(f"its array {name} has shape {found}, not ({wanted})")
        return found

    def take(self, name: str, shape: Shape) -> np.ndarray:
        self.shape(name, shape)
        array = np.asarray(self._left.pop(name), np.float32)
        if not np.isfinite(array).all():
            raise InputError(f"the array {name} holds values that are not finite")
        return array

    def dense(self, name: str, inputs: int, outputs: int | None = None) -> Arrays:
        kernel = self.take(f"{name}.weight", (outputs, inputs)).T
        return {"kernel": kernel, "bias": self.take(f"{name}.bias", kernel.shape[1:])}

    def _kernel(self, name: str, shape: Shape) -> np.ndarray:
        rows, cols, inputs, outputs = shape
        return self.take(f"{name}.weight", (outputs, inputs, rows, cols)).transpose(2, 3, 1, 0)

    def convolution(self, name: str, shape: Shape) -> Arrays:
        kernel = self._kernel(name, shape)
        return {"kernel": kernel, "bias": self.take(f"{name}.bias", kernel.shape[3:])}

    def folded(self, convolution: str, norm: str, shape: Shape, epsilon: float = 1e-5) -> Arrays:
        """A convolution with no bias and the batch norm after it, as one layer."""
        kernel = self._kernel(convolution, shape)
        scale, shift, mean, variance = (
            self.take(f"{norm}.{part}", kernel.shape[3:])
            for part in ("weight", "bias", "running_mean", "running_var")
        )
        if (variance + epsilon <= 0).any():
            raise InputError(f"the array {norm}.running_var holds a negative variance")
        gain = scale / np.sqrt(variance + epsilon)
        return {"kernel": kernel * gain, "bias": shift - mean * gain}

    def require_all_taken(self) -> None:
        if self._left:
            first, *others = self._left
            more = f" and {len(others)} more" if others else ""
            raise UnknownArchitectureError(f"there is no place for its array {first}{more}")
