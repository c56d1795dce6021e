"""The rows of Tables 6 and 7, spelt for any backbone."""

from __future__ import annotations

from spp_jax.classify import FeatureSpec
from spp_jax.classify.features import View
from spp_jax.models import Network

# Unpooled maps of a large backbone are too long to be worth their Gram matrix.
_LONGEST_UNPOOLED = 70_000


def feature_rows(network: Network, view: View, scale: int) -> dict[str, FeatureSpec]:
    """The last maps cell by cell (crops only), the 6x6 level, the pyramid and the fc layers."""
    rows = {}
    for name, spec in list(network.backbone.map_specs().items())[-2:] if view == "crop" else []:
        if spec.geometry.output_size(scale) ** 2 * spec.channels <= _LONGEST_UNPOOLED:
            rows[name] = FeatureSpec((name,), (), view=view, scale=scale)
    rows["6x6"] = FeatureSpec(levels=(6,), view=view, scale=scale)
    rows["pyramid"] = FeatureSpec(view=view, scale=scale)
    if view != "full" or not network.head_config.fixed_size:
        rows |= {name: FeatureSpec((name,), view=view, scale=scale) for name in network.fc_names}
    return rows
