"""Our side of each benchmark row. See worker.py."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

import spp_jax
from spp_jax.classify import extract_features
from spp_jax.classify.training.steps import summed_in_microbatches
from spp_jax.cli.runner import keep_compiled_programs
from spp_jax.data.images.resizing import resize
from spp_jax.data.streaming.buckets import Job, run_in_buckets
from spp_jax.detect import Detector, DetectorConfig
from spp_jax.detect.layers import Linear, hidden_layers
from spp_jax.models import paper_network
from spp_jax.models.compiled import compiled
from spp_jax.models.weights import with_weights

Inputs = dict[str, np.ndarray]


def _blocking(function: Any, *arguments: Any) -> Any:
    jitted, arguments = jax.jit(function), jax.device_put(arguments)
    return lambda: jax.block_until_ready(jitted(*arguments))


def pool(inputs: Inputs) -> Any:
    return _blocking(spp_jax.pool, inputs["maps"]), np.asarray


def pool_gradient(inputs: Inputs) -> Any:
    def both(maps: jax.Array, cotangent: jax.Array) -> Any:
        pooled, backward = jax.vjp(spp_jax.pool, maps)
        return pooled, backward(cotangent)[0]

    return _blocking(both, inputs["maps"], inputs["cotangent"]), lambda result: result[1]


def pool_regions(inputs: Inputs) -> Any:
    return _blocking(spp_jax.pool_regions, inputs["map"], inputs["windows"]), np.asarray


def zf5_gradient(inputs: Inputs) -> Any:
    skeleton = {"backbone": jax.eval_shape(lambda: paper_network("zf5", [])).backbone}

    def gradient(backbone: Any, images: jax.Array) -> Any:
        of_part = jax.grad(lambda backbone, part: backbone(part)["conv5"].sum())
        return summed_in_microbatches(lambda part: of_part(backbone, part), images, 2)

    work = _blocking(gradient, with_weights(skeleton, inputs)["backbone"], inputs["images"])
    return work, lambda result: result.convolutions[0].kernel[...]


def _detector(inputs: Inputs) -> Detector:
    classes = tuple(map(str, range(20)))
    network: Any = with_weights(jax.eval_shape(lambda: paper_network("zf5", classes)), inputs)
    svms = Linear(network.head.output.kernel[...], network.head.output.bias[...])
    regressors = Linear(jnp.asarray(inputs["regressors"]), jnp.zeros(80))
    hidden = hidden_layers(network.head)
    return Detector(network.without_head(), classes, DetectorConfig(), hidden, svms, regressors)


def _scoring(detector: Detector, inputs: Inputs) -> Any:
    image, boxes = inputs["image"], inputs["boxes"]

    def work() -> Any:
        return detector.score(detector.extractor.of(image, (len(image), image.shape[1]))(boxes))

    return work, lambda result: result[0]


def scoring(inputs: Inputs) -> Any:
    return _scoring(_detector(inputs), inputs)


def compressed_scoring(inputs: Inputs) -> Any:
    return _scoring(_detector(inputs).compressed(), inputs)


def lite0_features(inputs: Inputs) -> Any:
    keep_compiled_programs()
    network, files = spp_jax.load("efficientnet-lite0"), inputs["files"].tolist()
    return lambda: extract_features(network, files), lambda result: result[::20]


def _conv5(network: Any, images: jax.Array, *_: Any) -> jax.Array:
    return network.maps(images)["conv5"]


def spp_convolutions(inputs: Inputs) -> Any:
    run = compiled(_conv5, _detector(inputs).network)
    return lambda: run(inputs["image"][None]).block_until_ready(), np.asarray


def rcnn_convolutions(inputs: Inputs) -> Any:
    """Batched as the R-CNN baseline batches them. Warping is not timed."""
    run, image = compiled(_conv5, _detector(inputs).network), Image.fromarray(inputs["image"])
    jobs = [Job(None, resize(image, (224, 224), box=box)) for box in inputs["boxes"].tolist()]
    return lambda: sum(1 for _ in run_in_buckets(run, jobs)), np.asarray
