"""Joining the hosts of one training."""

from __future__ import annotations

import argparse
import ipaddress
import json
import logging
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass

from spp_jax.errors import InputError
from spp_jax.progress import log
from spp_jax.signals import handling

# How long a host that refuses its arguments looks for the others, which may never be started.
_TELLING_SECONDS = 30


def listening_address(coordinator: str) -> str | None:
    """Where process 0 listens. None is every interface, or `$JAX_COORDINATOR_BIND_ADDRESS`.

    Debian and Ubuntu resolve a host's own name to 127.0.1.1, which no other host can reach.
    """
    host = coordinator.rpartition(":")[0].strip("[]")
    with suppress(ValueError):
        ipaddress.ip_address(host)
        return coordinator
    if host.lower() == "localhost":
        return coordinator
    try:
        addresses = [ipaddress.ip_address(found[4][0]) for found in socket.getaddrinfo(host, None)]
    except (OSError, UnicodeError) as error:
        raise InputError(f"--coordinator {coordinator}: no such host ({error})") from error
    return None if any(address.is_loopback for address in addresses) else coordinator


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

    def _join(self) -> None:
        import jax

        named = (self.coordinator, self.num_processes, self.process_id)
        if not self.distributed and None in named:
            raise InputError("--coordinator, --num-processes and --process-id go together")
        address = None
        if self.coordinator is not None:
            host, _, port = self.coordinator.rpartition(":")
            if not (host and port.isdecimal() and 0 < int(port) < 2**16):
                raise InputError(f"--coordinator must be HOST:PORT; got {self.coordinator}")
            address = None if self.process_id else listening_address(self.coordinator)
        # The service would swallow SIGTERM, and no handler in Python runs while JAX waits.
        jax.config.update("jax_enable_preemption_service", False)
        try:
            with handling(signal.SIG_DFL, signal.SIGINT, signal.SIGTERM):
                jax.distributed.initialize(
                    *named,
                    cluster_detection_method=None if self.distributed else "deactivate",
                    coordinator_bind_address=address,
                )
        except ValueError as error:
            flag = "--distributed" if self.distributed else "--coordinator"
            raise InputError(f"{flag} could not join the hosts: {error}") from error

    def connect(self, refusal: str | None = None) -> None:
        """Join the other hosts, if there are any. A `refusal` stops them all with that message."""
        import jax

        if self == Hosts():
            return
        from spp_jax.classify.training.agreement import failing_together

        self._join()
        if jax.process_index():
            log.setLevel(logging.WARNING)
        # Gloo gives the first exchange only 30 s, so it must come before any slow work.
        with failing_together():
            if refusal:
                raise InputError(refusal)


def _named_in(arguments: Sequence[str]) -> Hosts:
    """The host flags of a command line that is wrong elsewhere."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--distributed", action="store_true")
    parser.add_argument("--coordinator")
    parser.add_argument("--num-processes", "--num_processes", type=int)
    parser.add_argument("--process-id", "--process_id", type=int)
    try:
        return Hosts(**vars(parser.parse_known_args(arguments)[0]))
    except argparse.ArgumentError:
        return Hosts()


def tell_waiting_hosts(arguments: Sequence[str], refusal: str) -> None:
    """Pass on a refusal that came before `connect`, for which the others would wait in vain."""
    hosts = _named_in(arguments)
    if not (hosts.distributed or hosts.coordinator):
        return
    import jax

    if jax.distributed.is_initialized():
        return
    log.info("Telling the other hosts, for at most %d s", _TELLING_SECONDS)
    # In a process of its own, because JAX aborts one whose peers never come.
    code = f"import json, sys; from {__name__} import Hosts; "
    code += "Hosts(**json.loads(sys.argv[1])).connect(sys.argv[2])"
    command = [sys.executable, "-c", code, json.dumps(asdict(hosts)), refusal]
    with suppress(subprocess.TimeoutExpired):
        subprocess.run(command, capture_output=True, timeout=_TELLING_SECONDS, check=False)
