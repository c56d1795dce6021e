import numpy as np
import onnx
import pytest

from spp_jax.export.forms import FORMS
from spp_jax.export.lowering.interpreter import lower
from spp_jax.export.session import runtime
from spp_jax.ops.dispatch import replacing


@pytest.fixture(scope="session")
def graph_of():
    def lowered(function, shape):
        with replacing(FORMS):
            return lower(lambda x: {"y": function(x)}, "images", shape)

    return lowered


@pytest.fixture(scope="session")
def runner():
    """From a graph, which must be valid ONNX, to a function of its input."""

    def of(graph):
        model = graph.as_model()
        onnx.checker.check_model(model, full_check=True)
        options = runtime().SessionOptions()
        options.intra_op_num_threads = 1
        session = runtime().InferenceSession(model.SerializeToString(), options)
        return lambda x: session.run(None, {"images": np.asarray(x, np.float32)})[0]

    return of
