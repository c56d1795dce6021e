"""Our side of each benchmark row. See worker.py."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

import spp_jax
from experiments.benchmarks.inputs import WARPED_WINDOWS
from experiments.benchmarks.worker import Side, Work, best_detections
from spp_jax.classify.training.steps import summed_in_microbatches
from spp_jax.data.detections import Detections
from spp_jax.data.images.resizing import resize
from spp_jax.data.streaming.buckets import Job, batch_size_for, run_in_buckets
from spp_jax.detect import Detector, DetectorConfig
from spp_jax.detect.layers import Linear
from spp_jax.detect.running import detect_each
from spp_jax.models import paper_network
from spp_jax.models.backbones.base import Backbone
from spp_jax.models.compiled import compiled
from spp_jax.models.names import SPPNET_VOC
from spp_jax.models.network import Network
from spp_jax.models.weights import with_weights
from spp_jax.parallel import heavy_job_count, parallel_map

Inputs = dict[str, np.ndarray]


def _blocking(function: Callable[..., object], *arguments: object) -> Work:
    jitted, arguments = jax.jit(function), jax.device_put(arguments)
    return lambda: jax.block_until_ready(jitted(*arguments))


def pool(inputs: Inputs) -> Side:
    return _blocking(spp_jax.pool, inputs["maps"]), np.asarray


def pool_gradient(inputs: Inputs) -> Side:
    def both(maps: jax.Array, cotangent: jax.Array) -> tuple[jax.Array, jax.Array]:
        pooled, backward = jax.vjp(spp_jax.pool, maps)
        return pooled, backward(cotangent)[0]

    return _blocking(both, inputs["maps"], inputs["cotangent"]), lambda result: result[1]


def pool_regions(inputs: Inputs) -> Side:
    return _blocking(spp_jax.pool_regions, inputs["map"], inputs["windows"]), np.asarray


def _zf5(inputs: Inputs) -> Network:
    return with_weights(jax.eval_shape(lambda: paper_network("zf5", [])), inputs)


def zf5_gradient(inputs: Inputs) -> Side:
    def gradient(backbone: Backbone, images: jax.Array) -> Backbone:
        of_part = jax.grad(lambda backbone, part: backbone(part)["conv5"].sum())
        return summed_in_microbatches(lambda part: of_part(backbone, part), images, 2)

    work = _blocking(gradient, _zf5(inputs).backbone, inputs["images"])
    return work, lambda result: result.convolutions[0].kernel[...]


def scoring(inputs: Inputs) -> Side:
    def layer(name: str) -> Linear:
        kernel, bias = inputs[f"head.{name}.kernel"], inputs[f"head.{name}.bias"]
        return jax.device_put(Linear(kernel, bias, inputs.get(f"head.{name}.basis")))

    hidden, classes = (layer("hidden.0"), layer("hidden.1")), tuple(map(str, range(20)))
    regressors = Linear(jnp.asarray(inputs["regressors"]), jnp.zeros(80))
    detector = Detector(
        _zf5(inputs), classes, DetectorConfig(), hidden, layer("output"), regressors
    )
    image, boxes = inputs["image"], inputs["boxes"]

    def work() -> tuple[np.ndarray, np.ndarray]:
        return detector.score(detector.extractor.of(image, (len(image), image.shape[1]))(boxes))

    return work, lambda result: result[0]


def _conv5(network: Network, images: jax.Array, *_: object) -> jax.Array:
    return network.maps(images)["conv5"]


def spp_convolutions(inputs: Inputs) -> Side:
    run = compiled(_conv5, _zf5(inputs))
    return lambda: run(inputs["image"][None]).block_until_ready(), np.asarray


def rcnn_convolutions(inputs: Inputs) -> Side:
    """Batched as the R-CNN baseline batches them. Warping is not timed."""
    run, image = compiled(_conv5, _zf5(inputs)), Image.fromarray(inputs["image"])
    boxes = inputs["boxes"][:WARPED_WINDOWS].tolist()
    jobs = [Job(None, resize(image, (224, 224), box=box)) for box in boxes]
    return lambda: sum(1 for _ in run_in_buckets(run, jobs)), np.asarray


def _output(network: Network, name: str, images: jax.Array) -> jax.Array:
    return network(images)[name]


def forward(inputs: Inputs) -> Side:
    """To the logits, or else the pooled features, batched and threaded as by `run_in_buckets`."""
    network, images = spp_jax.load(str(inputs["name"])), inputs["images"]
    run = compiled(_output, network, "logits" if network.classes else "pooled")
    size = batch_size_for((images.shape[1], images.shape[2]), has_fc=False)
    batches = [images[start : start + size] for start in range(0, len(images), size)]

    def work() -> list[np.ndarray]:
        return list(parallel_map(lambda x: np.asarray(run(x)), batches, heavy_job_count()))

    return work, np.concatenate


def _best_detections(found: Iterable[Detections]) -> np.ndarray:
    return best_detections(np.column_stack([x.scores, x.labels, x.boxes]) for x in found)


def detect_in_turn(inputs: Inputs) -> Side:
    detect = partial(spp_jax.load(SPPNET_VOC).detect, threshold=-np.inf)
    return lambda: list(map(detect, inputs["files"].tolist())), _best_detections


def detect_stream(inputs: Inputs) -> Side:
    detector, files = spp_jax.load(SPPNET_VOC), inputs["files"].tolist()
    return lambda: list(detect_each([detector], files, -np.inf)), _best_detections
