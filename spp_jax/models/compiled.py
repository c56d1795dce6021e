"""Compiling a function of a network for calling many times."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax

from spp_jax.models.deferred import DeferredNetwork
from spp_jax.ops.cpu.compiler import inference_jit

if TYPE_CHECKING:
    from spp_jax.models.network import Network


def compiled(function: Callable[..., Any], network: Network, *settings: Any) -> Callable[..., Any]:
    """`function(network, *settings, *arrays)` as a function of the arrays.

    Equal settings and networks of one shape share their programs. The network is flattened once,
    which would otherwise cost milliseconds a call.
    """
    if isinstance(network, DeferredNetwork):
        return network.compiled(function, *settings)
    leaves, tree = jax.tree.flatten(network)
    return partial(_run_network, function, tree, settings, leaves)


def has_fc_layers(network: Network) -> bool:
    """Hidden ones. A deferred network can answer this without being built."""
    return bool(network.classes and network.head_config.hidden)


@inference_jit(0, 1, 2)
def _run_network(
    function: Callable[..., Any], tree: Any, settings: Any, leaves: Any, *arrays: Any
) -> Any:
    return function(tree.unflatten(leaves), *settings, *arrays)
