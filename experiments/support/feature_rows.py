"""The rows of Tables 6 and 7, spelt for any backbone."""

from __future__ import annotations

from collections.abc import Mapping

from experiments.support.report import paper
from spp_jax.classify import FeatureSpec
from spp_jax.classify.transfer.features import View
from spp_jax.models import Network

PAPER_NETWORKS = "no-SPP ZF-5 / ZF-5 / Overfeat-7"


def paper_cell(key: tuple[str, str], *columns: Mapping[tuple[str, str], float]) -> str:
    return " / ".join(paper(column.get(key)) for column in columns)


def feature_rows(network: Network, view: View, scale: int) -> dict[str, FeatureSpec]:
    """The paper's layers for a network like its own; for another, the pyramid on each late map."""
    rows = {}
    if view == "crop" and network.fc_names:
        for name in list(network.backbone.map_specs())[-2:]:
            rows[name] = FeatureSpec((name,), (), view=view, scale=scale)
    for name in network.fine_and_last_maps[:-1] if view == "full" else ():
        rows[f"pyramid on {name}"] = FeatureSpec((name,), view=view, scale=scale)
    if view == "full" or network.fc_names:
        rows["6x6"] = FeatureSpec(levels=(6,), view=view, scale=scale)
    rows["pyramid"] = FeatureSpec(view=view, scale=scale)
    if view != "full" or not network.head_config.fixed_size:
        rows |= {name: FeatureSpec((name,), view=view, scale=scale) for name in network.fc_names}
    return rows
