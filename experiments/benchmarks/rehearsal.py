"""Rehearse ImageNet's size: the start of a training, the loader's speed, and what follows.

python -m experiments.benchmarks.rehearsal
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import get_args

import jax
import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_images

from experiments.support.report import Table, hardware, print_tables, write_result
from spp_jax.classify.training.loop import FIRST_STEP_MESSAGE
from spp_jax.cli.runner import run
from spp_jax.data import Example
from spp_jax.data.images.augmentation import Cropping
from spp_jax.data.streaming.loader import Augmentation, Loader
from spp_jax.errors import InputError, require_positive
from spp_jax.models import paper_network
from spp_jax.models.backbones.paper import Architecture
from spp_jax.models.pretrained.imagenet import imagenet_classes
from spp_jax.progress import track

TRAINING_IMAGES, VALIDATION_IMAGES = 1_281_167, 50_000
SIZES = (224, 180)
# A file system allows a file only so many links: ext4, 65,000.
_PHOTOGRAPHS = 64
_TIMED_IMAGES = 512


@dataclass(frozen=True)
class Settings:
    count: int = TRAINING_IMAGES
    """Training images. The validation images are in proportion."""
    width: float = 1.0
    """Of the ZF-5 that takes the first step."""
    teraflops: float = 50.0
    """What an accelerator is assumed to sustain, for the estimates."""
    scratch: Path | None = None
    """Where to make the links. By default the system's temporary folder."""
    out: Path = Path("runs/rehearsal.json")
    """The result file."""


def photographs(folder: Path) -> list[Path]:
    """JPEGs of 500x375, ImageNet's commonest size."""
    photos, paths = load_sample_images().images, []
    for index in range(_PHOTOGRAPHS):
        paths.append(folder / f"{index}.JPEG")
        pixels = photos[index % len(photos)][index // 2 :, 2 * index :][:375, :500]
        Image.fromarray(pixels).save(paths[-1], quality=96, subsampling=0)
    return paths


def link_imagenet(root: Path, files: Sequence[Path], count: int) -> None:
    """A folder for each class in `train`, and a flat `val` with Kaggle's label file."""
    classes, labels = list(imagenet_classes()), ["ImageId,PredictionString"]
    for folder in (root / "val", *(root / "train" / name for name in classes)):
        folder.mkdir(parents=True)
    for index in track(range(count), "linking", count):
        name = classes[index % len(classes)]
        os.link(files[index % len(files)], f"{root}/train/{name}/{name}_{index}.JPEG")
    for index in range(count * VALIDATION_IMAGES // TRAINING_IMAGES):
        name = f"ILSVRC2012_val_{index + 1:08}"
        os.link(files[index % len(files)], f"{root}/val/{name}.JPEG")
        labels.append(f"{name},{classes[index % len(classes)]} 1 1 2 2")
    (root / "LOC_val_solution.csv").write_text("\n".join(labels) + "\n")


def first_step(data: Path, scratch: Path, width: float) -> tuple[float, float]:
    """Seconds and peak GiB until `spp train` has taken a step, with nothing compiled before."""
    flags = ["--data", str(data), "--out", str(scratch / "run"), "--width", str(width)]
    command = [sys.executable, "-m", "spp_jax", "train", *flags]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "programs")}
    started, said = time.perf_counter(), []
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as child:
        assert child.stderr
        try:
            for line in child.stderr:
                said.append(line)
                if FIRST_STEP_MESSAGE in line:
                    break
            else:
                raise OSError(f"spp train took no step: {''.join(said[-5:]).strip()}")
        finally:
            seconds = time.perf_counter() - started
            child.kill()
        _, _, usage = os.wait4(child.pid, 0)
    return seconds, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def loader_rate(files: Sequence[Path], size: int) -> float:
    """Augmented images for each second of CPU time."""
    examples = [Example("", files[index % len(files)], 0) for index in range(_TIMED_IMAGES)]
    loader, augmentation = Loader(examples, Cropping(), 128), Augmentation(0, 1, np.eye(3))
    list(loader.batches(size, augmentation, among=range(1)))  # Imports are not timed.
    started = time.process_time()
    list(loader.batches(size, augmentation))
    return len(examples) / (time.process_time() - started)


def network_costs(architecture: Architecture) -> dict[str, float]:
    """Weights, and the GFLOPs of training on an image: thrice XLA's count of the forward pass."""
    network = jax.eval_shape(partial(paper_network, architecture, list(imagenet_classes())))
    forward = jax.jit(lambda network, images: network(images)["logits"])
    images = (jax.ShapeDtypeStruct((1, size, size, 3), np.uint8) for size in SIZES)
    with jax.default_device(jax.devices("cpu")[0]):
        analyses = [forward.lower(network, each).cost_analysis() for each in images]
    flops = [analysis["flops"] for analysis in analyses if analysis]
    weights = sum(leaf.size for leaf in jax.tree.leaves(network))
    return {"weights": weights, "gigaflops": 3 * float(np.mean(flops)) / 1e9}


def estimates_table(costs: dict[str, dict[str, float]], rate: float, teraflops: float) -> Table:
    def row(name: str, weights: float, gigaflops: float) -> list[str]:
        images_per_second, epochs = 1000 * teraflops / gigaflops, 70 if name == "zf5" else 90
        return [
            name,
            f"{gigaflops:.1f}",
            f"{images_per_second:,.0f}",
            f"{images_per_second / rate:.0f}",
            f"{epochs * TRAINING_IMAGES / images_per_second / 3600:.1f} h for {epochs} epochs",
            # In float32: weights, momentum and gradients; two checkpoints and the model.
            f"{3 * 4 * weights / 1e9:.1f} GB",
            f"{5 * 4 * weights / 1e9:.1f} GB",
        ]

    columns = [
        "network",
        "GFLOPs an image",
        "images/s",
        "cores to feed it",
        "time",
        "state",
        "disk",
    ]
    rows = [row(name, **cost) for name, cost in costs.items()]
    return Table(f"Estimates for ImageNet at a sustained {teraflops:g} TFLOP/s", columns, rows)


def main(settings: Settings) -> None:
    """Make ImageNet's layout from links to a few photographs, and start training on it."""
    require_positive(**{"--teraflops": settings.teraflops, "--width": settings.width})
    if settings.count < (least := len(imagenet_classes())):
        raise InputError(f"--count must be at least {least}, an image for each class")
    with tempfile.TemporaryDirectory(dir=settings.scratch) as folder:
        scratch = Path(folder)
        files = photographs(scratch)
        kilobytes = float(np.mean([file.stat().st_size for file in files])) / 1000
        link_imagenet(scratch / "imagenet", files, settings.count)
        seconds, memory = first_step(scratch / "imagenet", scratch, settings.width)
        rates = {size: loader_rate(files, size) for size in SIZES}
    costs = {name: network_costs(name) for name in get_args(Architecture)}
    measured = {"first_step_seconds": seconds, "peak_gib": memory, "images_per_core_second": rates}
    write_result(settings.out, settings, measured | {"networks": costs})
    rows = [
        ["Time to the first step, compilation included", f"{seconds:.0f} s"],
        ["Peak memory until then", f"{memory:.2f} GiB"],
        *([f"Loader at {size}", f"{rate:.0f} images/s per core"] for size, rate in rates.items()),
    ]
    title = f"{settings.count:,} images of {kilobytes:.0f} kB, on {hardware()}"
    print_tables(
        Table(title, ["what", "measured"], rows),
        estimates_table(costs, min(rates.values()), settings.teraflops),
    )


if __name__ == "__main__":
    sys.exit(run(main, None))
