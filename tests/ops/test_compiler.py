import jax
import pytest

from spp_jax.ops.cpu import compiler

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")


def test_this_jax_takes_every_option_that_we_ask_of_it(monkeypatch):
    taken = compiler.inference_options()
    monkeypatch.setattr(compiler, "_known", lambda *options: dict(options))
    assert taken == compiler.inference_options()


def test_an_option_that_a_later_jax_drops_leaves_the_others():
    width = "xla_cpu_prefer_vector_width", 512
    assert compiler._known(width, ("xla_cpu_no_longer_there", True)) == dict([width])
