"""A stand-in for a stored network, which is built only if a program has to be compiled.

Importing Flax, building a network and tracing it take far longer than running it on one image.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

import jax

from spp_jax.models.specs import HeadConfig, Preprocessing
from spp_jax.models.storage.bundle import Bundle
from spp_jax.models.weights import with_traced_weights
from spp_jax.progress import log
from spp_jax.settings import from_json

if TYPE_CHECKING:
    from spp_jax.models.network import Network

Program: TypeAlias = jax.stages.Compiled
# From a name, a key, what gives the function if it has not been kept, and its arguments.
ProgramStore: TypeAlias = Callable[[str, object, Callable[[], Any], Sequence[Any]], Program]


@cache
def say_compiling() -> None:
    """Once in a process."""
    log.info("Compiling for this model and shape of image; later runs start sooner")


class DeferredNetwork:
    """It has a `Network`'s `classes`, `head_config` and `preprocessing`, and `compiled` takes it.

    `build` must refuse a bundle that is wrong. A kept program then vouches for every bundle of the
    same network and shapes. Weights are a program's arguments, so their values do not matter.
    """

    def __init__(self, bundle: Bundle, build: Callable[[], Network], store: ProgramStore) -> None:
        saved, arrays = bundle.description["network"], bundle.arrays
        self.classes = tuple(saved["classes"])
        self.head_config = from_json(HeadConfig, saved["head"])
        self.preprocessing = from_json(Preprocessing, saved["preprocessing"])
        shapes = {name: (array.shape, array.dtype) for name, array in arrays.items()}
        self._identity = saved, len(bundle.description.get("classes", ())), shapes
        own = {name: array for name, array in arrays.items() if name.startswith("network.")}
        self._weights = jax.device_put(own)
        self._build, self._store = cache(build), store
        self._building = threading.Lock()

    def _program(self, function: Callable[..., Any], settings: Any, arrays: Any) -> Program:
        def of_weights(weights: Any, *arrays: Any) -> Any:
            network = with_traced_weights({"network": self._build()}, weights)["network"]
            return function(network, *settings, *arrays)

        def make() -> Callable[..., Any]:
            with self._building:  # Once, and outside any trace.
                self._build()
                say_compiling()
            return of_weights

        key = function.__module__, self._identity, repr(settings)
        return self._store(function.__name__, key, make, (self._weights, *arrays))

    def compiled(self, function: Callable[..., Any], *settings: Any) -> Callable[..., Any]:
        """`function` must be one of this package's, and `settings` must show in their `repr`."""
        programs: dict[Hashable, Program] = {}
        locks: dict[Hashable, threading.Lock] = {}

        def call(*arrays: Any) -> Any:
            signature = _signature(arrays)
            with locks.setdefault(signature, threading.Lock()):
                if signature not in programs:
                    programs[signature] = self._program(function, settings, arrays)
            return programs[signature](self._weights, *arrays)

        return call


def _signature(arrays: Any) -> Hashable:
    leaves, tree = jax.tree.flatten(arrays)
    return tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
