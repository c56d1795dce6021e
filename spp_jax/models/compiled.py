"""Compiling a function of a network for calling many times."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from spp_jax.models.network import Network
from spp_jax.ops.cpu.compiler import tuned_jit


def compiled(function: Callable[..., Any], network: Network, *settings: Any) -> Callable[..., Any]:
    """`function(network, *settings, *arrays)` as a function of the arrays.

    Equal settings and networks of one shape share their programs. The network is flattened once,
    which would otherwise cost milliseconds a call.
    """
    leaves, tree = jax.tree.flatten(network)
    return partial(_run_network, function, tree, settings, leaves)


@tuned_jit(0, 1, 2)
def _run_network(
    function: Callable[..., Any], tree: Any, settings: Any, leaves: Any, *arrays: Any
) -> Any:
    return function(tree.unflatten(leaves), *settings, *arrays)
