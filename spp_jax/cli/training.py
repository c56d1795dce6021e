"""`spp train`."""

from __future__ import annotations

from spp_jax import classify
from spp_jax.classify.training.config import TrainConfig
from spp_jax.cli.hosts import Hosts
from spp_jax.cli.runner import say
from spp_jax.data.formats.demo import DEMO, NOTICE
from spp_jax.progress import log, one_line


def train(config: TrainConfig, hosts: Hosts = Hosts()) -> None:
    """Train an SPP-net at several sizes, from scratch or not."""
    import jax

    hosts.connect()
    if config.data == DEMO:
        log.info(NOTICE)
    result = classify.train(config)
    if jax.process_index():
        return
    last = result.history[-1]
    say(
        f"Validation error on {one_line(config.data)} after {last['epoch']} epochs (centre crop): "
        f"{last['top1_error']:.1%} top-1, {last['top5_error']:.1%} top-5\n"
        f"Model:  {one_line(result.folder.model)}\nCurves: {one_line(result.folder.curves)}"
    )
    if config.data == DEMO:
        say(NOTICE)
