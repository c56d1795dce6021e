import socket

import pytest

from spp_jax import InputError
from spp_jax.classify.training import agreement
from spp_jax.cli.hosts import Hosts, listening_address


@pytest.mark.parametrize(
    ("host", "resolved", "is_everywhere"),
    [
        ("node0", "127.0.1.1", True),
        ("node0", "192.0.2.7", False),
        ("localhost", "127.0.0.1", False),
        ("127.0.0.1", "127.0.0.1", False),
        ("[::1]", "::1", False),
    ],
)
def test_the_coordinator_listens_everywhere_only_if_its_name_hides_it(
    monkeypatch, host, resolved, is_everywhere
):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (resolved, 0))])
    assert listening_address(f"{host}:99") == (None if is_everywhere else f"{host}:99")


def test_a_coordinator_needs_a_port():
    with pytest.raises(InputError, match="HOST:PORT"):
        Hosts(False, "127.0.0.1", 2, 0).connect()


def test_hosts_with_other_settings_are_named(monkeypatch):
    monkeypatch.setattr(agreement, "from_every_host", lambda own: [own, own, own | {"seed": 1}])
    with pytest.raises(InputError, match="--seed is 0 on process 0 and 1 on process 2"):
        agreement.require_same_on_every_host({"width": 1, "seed": 0})
