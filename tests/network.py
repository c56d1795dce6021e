"""What the tests may reach: this machine, and the hub if they ask for it."""

import ipaddress
import os
import sys

import pytest

# Small, and one that the tests use.
_PROBE = "timm/resnet18.a1_in1k", "config.json"


def silence_telemetry():
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    # OpenVINO reports its own import, unless this module is missing.
    sys.modules["openvino_telemetry"] = None


def _is_local(host):
    name = host.decode() if isinstance(host, bytes) else host
    try:
        address = ipaddress.ip_address(name)
    except ValueError:
        return name in (None, "", "localhost")
    return address.is_loopback or address.is_unspecified


class Fence:
    """An audit hook that stops Python's sockets, in this process, short of any other machine."""

    def __init__(self):
        self.is_open = False
        # Kept, because a library may take the error for a network that is down.
        self.refused = []

    def __call__(self, event, arguments):
        if event in ("socket.getaddrinfo", "socket.gethostbyname"):
            host = arguments[0]
        elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
            host = arguments[1][0]
        else:
            return
        if not (self.is_open or _is_local(host)):
            self.refused.append(host)
            raise OSError(f"a test without the `hub` fixture tried to reach {host}")


def absent(what):
    """Skip the test, except in CI, which has everything."""
    (pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip)(what)


def hub_is_reachable():
    from huggingface_hub import get_hf_file_metadata, hf_hub_url

    try:
        get_hf_file_metadata(hf_hub_url(*_PROBE))
    except Exception:  # Its HTTP clients have no common type for a failure.
        return False
    return True


def cached_repositories():
    from huggingface_hub import scan_cache_dir
    from huggingface_hub.errors import CacheNotFound

    try:
        return {repository.repo_id for repository in scan_cache_dir().repos}
    except CacheNotFound:
        return set()
