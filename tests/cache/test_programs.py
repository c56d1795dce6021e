import os

import jax
import numpy as np
import pytest

from spp_jax.cache import limit as cache_limit
from spp_jax.cache import program_keys, programs
from spp_jax.cache.files import scan
from spp_jax.cache.programs import kept_program
from spp_jax.precision import matmul_precision

X = np.arange(3, dtype=np.float32)


@pytest.fixture
def is_compiled(cache):
    """Runs a kept program, and says whether it had to be made."""

    def run(key="key", x=X):
        made = []
        program = kept_program("double", key, lambda: made.append(1) or (lambda x: 2 * x), [x])
        assert program(x).tolist() == (2 * x).tolist()
        return bool(made)

    return run


def test_a_program_is_kept_counted_and_cleared(is_compiled, cache):
    assert [is_compiled(), is_compiled()] == [True, False]
    assert [entry.kind for entry in scan(cache)] == ["programs"]
    cache_limit.clear(cache)
    assert is_compiled()


def test_a_program_is_keyed_by_all_that_it_depends_on(is_compiled, monkeypatch):
    assert is_compiled()
    assert all([is_compiled("other"), is_compiled(x=X[:2]), is_compiled(x=X.astype(np.int32))])
    with matmul_precision("highest"):
        assert is_compiled()
    assert not is_compiled()
    for part in ("_code", "_processor", "core_count"):
        monkeypatch.setattr(program_keys, part, lambda: "another")
        assert is_compiled()
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " ")
    assert is_compiled()


@pytest.mark.parametrize("damage", ["truncated", "flipped", "swapped"])
def test_a_damaged_program_is_rebuilt(is_compiled, cache, caplog, damage):
    is_compiled("other", X[:2])
    (other,) = cache.glob("programs/*")
    is_compiled()
    (path,) = set(cache.glob("programs/*")) - {other}
    good = path.read_bytes()
    flipped = good[:999] + bytes([good[999] ^ 1]) + good[1000:]
    kinds = {"truncated": good[:999], "flipped": flipped, "swapped": other.read_bytes()}
    path.write_bytes(kinds[damage])
    assert [is_compiled(), is_compiled()] == [True, False]
    assert "damaged" in caplog.text


@pytest.mark.parametrize("exposure", ["writable", "link", "foreign"])
def test_a_file_that_another_user_could_supply_is_not_read(
    is_compiled, cache, monkeypatch, exposure
):
    if exposure == "foreign":
        monkeypatch.setattr(os, "getuid", lambda: 54321)
    is_compiled()
    (path,) = cache.glob("programs/*")
    if exposure == "writable":
        path.chmod(0o666)
    elif exposure == "link":
        path.symlink_to(path.rename(cache / "elsewhere"))
    assert is_compiled()


def test_a_cache_that_cannot_be_written_falls_back_to_jax_s_or_warns(
    is_compiled, cache, caplog, monkeypatch
):
    cache.write_text("not a folder")
    assert [is_compiled(str(cache)), is_compiled(str(cache))] == [True, False]
    assert not caplog.text
    monkeypatch.setattr(programs, "_folders", lambda: [cache / "programs"])
    assert [is_compiled(), is_compiled()] == [True, True]
    assert "every run compiles" in caplog.text


def test_a_program_that_jax_has_cached_is_still_kept_whole(cache):
    def program():
        return kept_program("sums", "key", lambda: lambda x: x.cumsum() + 0.375, [X])

    name = "jax_persistent_cache_min_compile_time_secs"
    previous = jax.config.values[name]
    jax.config.update(name, 0)
    try:
        program()
        cache_limit.clear(cache)
        program()
        assert program()(X).tolist() == [0.375, 1.375, 3.375]
        assert jax.config.values[name] == 0
    finally:
        jax.config.update(name, previous)
