import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from spp_jax import InputError, classify, detect
from spp_jax.cache import leases as cache_leases
from spp_jax.cache import limit as cache_limit
from spp_jax.cache.arrays import ArrayCache, require_room
from spp_jax.cache.files import evict, scan, total_size
from spp_jax.cache.rows import RowCache
from spp_jax.classify.transfer import features
from spp_jax.cli.runner import run
from tests.samples import photo, scene, tiny_network

ENTRY = {"0": np.zeros(10_000, np.uint8)}
PROGRAM = f"programs/jit_f-{64 * 'a'}-cache"


@pytest.fixture
def store(cache, monkeypatch):
    """Holds old0 to old4, of 10 kB each, which a finished command used in that order."""
    monkeypatch.delenv("SPP_JAX_CACHE_LIMIT", raising=False)
    store = RowCache.of("rows")
    for number in range(5):
        store.put(f"old{number}", ENTRY)
        os.utime(next(cache.rglob(f"old{number}.npz")), (1000 + number,) * 2)
    cache_limit.end_tenancy()
    monkeypatch.setenv("SPP_JAX_CACHE_LIMIT", "60kB")
    yield store
    cache_limit.end_tenancy()


def keys(cache):
    return sorted(path.stem for path in cache.rglob("*.npz"))


def old_file(path, size=10_000):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes(size))
    os.utime(path, (1, 1))
    return path


def leave_free(monkeypatch, size):
    monkeypatch.setattr(cache_limit, "free_bytes", lambda _: cache_limit.SPARE_BYTES + size)


@pytest.mark.parametrize(
    "use",
    [
        lambda store: store.get("old0"),
        lambda store: "old0" in store,
        lambda store: store.fetch_rows("old0", [0], None),
    ],
)
def test_the_least_recently_used_goes_first(cache, store, use):
    use(store)
    cache_limit.end_tenancy()
    store.put("new", ENTRY)
    assert keys(cache) == ["new", "old0", "old2", "old3", "old4"]


def test_a_command_keeps_what_it_used_even_over_the_limit(cache, store):
    store.get("old2")
    for number in range(9):
        store.put(f"new{number}", ENTRY)
    assert keys(cache) == [*(f"new{number}" for number in range(9)), "old2"]


def test_another_command_s_entries_are_kept_until_it_dies(cache, store, spp):
    code = "from spp_jax.cache.arrays import ArrayCache; "
    code += "print('old1' in ArrayCache.of('rows'), flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as other:
        assert other.stdout.readline() == "True\n"
        assert "running command" in spp("cache", "--clear")[1]
        assert keys(cache) == ["old1"]
        other.kill()
    spp("cache", "--clear")
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_a_process_that_is_left_idle_protects_nothing(cache, store):
    store.get("old0")
    assert cache_limit.clear(cache) and keys(cache) == ["old0"]
    os.utime(cache_limit.tenancy().lease.path, (time.time() - 2 * cache_leases.IDLE_SECONDS,) * 2)
    assert cache_limit.clear(cache) and keys(cache) == []


def test_an_entry_that_is_used_during_an_eviction_stays(cache, store):
    entries = scan(cache)
    store.get("old0")
    evict(entries, total_size(entries))
    assert keys(cache) == ["old0"]


@pytest.mark.parametrize(("limit", "most_scans"), [("1GB", 1), ("100kB", 40)])
def test_few_writes_scan_the_folder(store, monkeypatch, limit, most_scans):
    scans = []
    monkeypatch.setenv("SPP_JAX_CACHE_LIMIT", limit)
    monkeypatch.setattr(cache_limit, "scan", lambda root: scans.append(root) or scan(root))
    for number in range(300):
        store.put(f"new{number}", {"x": np.zeros(10)})
    assert 1 <= len(scans) <= most_scans


def test_a_command_that_only_compiles_evicts_too(cache, store):
    stale = old_file(cache / PROGRAM)
    os.utime(stale.parent, (1, 1))

    def command() -> None:
        (cache / PROGRAM.replace("_f", "_g")).write_bytes(b"new")

    assert run(command, []) == 0
    assert [path.name[:5] for path in stale.parent.iterdir()] == ["jit_g"]


def test_only_our_own_files_are_deleted(cache, store, spp, tmp_path):
    names = ["a.npz", "programs/notes-cache", "rows/mine/ab/abc.npz"]
    others = [old_file(cache / name) for name in names]
    others += [old_file(store.folder / "ol" / name) for name in ("old.txt", "mine.npz")]
    others.append(old_file(tmp_path / "elsewhere" / (24 * "a") / "ab" / "abc.npz"))
    (cache / "linked").symlink_to(tmp_path / "elsewhere")
    ours = [cache / PROGRAM, store.folder / "ol" / f".old9.npz.{12 * 'a'}.partial"]
    ours = [*map(old_file, ours), *cache.rglob("old?.npz")]
    assert spp("cache", "--clear")[0] == 0
    assert all(path.exists() for path in others)
    assert not any(path.exists() for path in ours)


def test_the_command_shows_the_cache(cache, store, spp):
    old_file(cache / PROGRAM, 7)
    shown, size = json.loads(spp("cache", "--json")[1]), total_size(scan(cache))
    assert (shown["folder"], shown["bytes"], shown["limit_bytes"]) == (str(cache), size, 60_000)
    assert shown["kinds"]["programs"] == {"bytes": 7, "entries": 1}
    assert "rows (5)" in spp("cache")[1]
    cleared = json.loads(spp("cache", "--clear", "--json")[1])
    assert (cleared["cleared_bytes"], cleared["bytes"]) == (size, 0)


@pytest.mark.parametrize(
    ("text", "free", "limit"),
    [("", 10**12, 50e9), ("", 900, 500), ("1.5 g", 0, 1.5e9), ("2KiB", 0, 2048), ("0", 9, 0)],
)
def test_the_limit(monkeypatch, text, free, limit):
    monkeypatch.setenv("SPP_JAX_CACHE_LIMIT", text)
    assert cache_limit.size_limit(100, free) == limit


@pytest.mark.parametrize("text", ["20", "-1GB", "lots"])
def test_a_wrong_limit_gets_one_message(cache, monkeypatch, spp, text):
    monkeypatch.setenv("SPP_JAX_CACHE_LIMIT", text)
    status, _, error = spp("cache")
    assert (status, error.count("\n"), "SPP_JAX_CACHE_LIMIT" in error) == (2, 1, True)
    with pytest.raises(InputError):
        ArrayCache.of("rows").put("key", ENTRY)


def test_what_can_be_evicted_counts_as_room(store, monkeypatch):
    leave_free(monkeypatch, 5000)
    require_room(50_000, "the maps")
    store.get("old0")
    with pytest.raises(OSError, match=r"the maps takes about 50.0 kB.*room for 4\d"):
        require_room(50_000, "the maps")


def test_a_full_disk_evicts_below_the_limit(cache, store, monkeypatch):
    monkeypatch.setenv("SPP_JAX_CACHE_LIMIT", "1GB")
    leave_free(monkeypatch, -1)
    store.put("new", ENTRY)
    assert "old0" not in keys(cache)


def test_resumed_work_over_the_limit_keeps_what_it_has_yet_to_reach(cache, store, caplog):
    require_room(100_000, "the maps")
    store.put("new", ENTRY)
    assert len(keys(cache)) == 6
    assert "raise SPP_JAX_CACHE_LIMIT" in caplog.text


def test_long_work_is_refused_before_it_writes(cache, monkeypatch):
    network, windows = tiny_network(), detect.WindowConfig(scales=(64,))
    monkeypatch.setattr(features, "compute_features", lambda *_: [[np.zeros(9, np.float16)]])
    leave_free(monkeypatch, 1)
    with pytest.raises(OSError, match="features of 1 images"):
        classify.extract_features(network, [photo()], classify.FeatureSpec(scale=64), cache=True)
    with pytest.raises(OSError, match="features of 1 images"):
        detect.prepare_training_set([scene(0)], ["a", "b"], network, windows, detect.Proposer())
    assert keys(cache) == []
