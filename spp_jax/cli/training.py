"""`spp train`."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import jax

from spp_jax import classify
from spp_jax.classify.training.config import TrainConfig
from spp_jax.cli.runner import say
from spp_jax.data.formats.demo import DEMO, NOTICE
from spp_jax.errors import InputError
from spp_jax.progress import log


@dataclass(frozen=True)
class Hosts:
    """Training on several hosts. Start the same command on each; --out must be shared."""

    distributed: bool = False
    """Let JAX find the other hosts, as it can under SLURM or Open MPI and on a TPU pod."""
    coordinator: str | None = None
    """HOST:PORT of process 0, to name the hosts yourself."""
    num_processes: int | None = None
    """With --coordinator, how many processes there are."""
    process_id: int | None = None
    """With --coordinator, which of them this is, from 0."""

    def connect(self) -> None:
        named = (self.coordinator, self.num_processes, self.process_id)
        if named == (None, None, None) and not self.distributed:
            return
        if not self.distributed and None in named:
            raise InputError("--coordinator, --num-processes and --process-id go together")
        try:
            jax.distributed.initialize(
                *named,
                cluster_detection_method=None if self.distributed else "deactivate",
                coordinator_bind_address=None if self.distributed else self.coordinator,
            )
        except ValueError as error:
            flag = "--distributed" if self.distributed else "--coordinator"
            raise InputError(f"{flag} could not join the hosts: {error}") from error
        if jax.process_index():
            log.setLevel(logging.WARNING)


def train(config: TrainConfig, hosts: Hosts = Hosts()) -> None:
    """Train an SPP-net from scratch, at several input sizes."""
    hosts.connect()
    if config.data == DEMO:
        log.info(NOTICE)
    result = classify.train(config)
    if jax.process_index():
        return
    last = result.history[-1]
    say(
        f"Validation error on {config.data} after {last['epoch']} epochs (centre crop): "
        f"{last['top1_error']:.1%} top-1, {last['top5_error']:.1%} top-5\n"
        f"Model:  {result.folder.model}\nCurves: {result.folder.curves}"
    )
    if config.data == DEMO:
        say(NOTICE)
