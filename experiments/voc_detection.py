"""Tables 9 to 12: detection by layer and scale, against R-CNN, by class, and in combination.

    python -m experiments.voc_detection --data /path/to/VOC2007 --preset paper \
        --backbones runs/zf5-a runs/zf5-b

At the paper's settings it needs an accelerator, and the cache that docs/scaling.md estimates; see
--methods. Each figure is written when it is measured. Run it again to resume.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast, get_args

from experiments import paper_figures
from experiments.report import (
    NOT_RUN,
    Table,
    hardware,
    paper,
    percent,
    print_tables,
    short_name,
    write_result,
)
from spp_jax import detect
from spp_jax.cli.runner import run
from spp_jax.data import Example, open_dataset
from spp_jax.data.files import read_json
from spp_jax.data.formats.names import Format
from spp_jax.data.images.decoding import attempt, image_digest
from spp_jax.detect.config import SvmLayer
from spp_jax.detect.fitting import own_layers
from spp_jax.detect.timing import seconds_per_image
from spp_jax.errors import require_positive
from spp_jax.loading import load_network
from spp_jax.models import Network
from spp_jax.models.efficientnet import LITE0
from spp_jax.models.saving import network_digest
from spp_jax.precision import Precision, matmul_precision
from spp_jax.progress import log
from spp_jax.settings import digest

Method = Literal["1 scale", "5 scales", "R-CNN"]
Layer = Literal["pool5", "fc6", "ftfc6", "ftfc7", "ftfc7 bb"]
BEST: Layer = "ftfc7 bb"
Results = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    data: str = "demo"
    """VOC 2007, another dataset with boxes, tfds:voc/2007, or demo."""
    backbones: tuple[str, ...] = (LITE0,)
    """efficientnet-lite0 or models from spp train. A second one is for the combination."""
    out: Path = Path("runs/voc_detection.json")
    """The result file."""
    preset: Literal["small-data", "paper"] = "small-data"
    """As in spp fit-detector."""
    methods: tuple[Method, ...] = get_args(Method)
    """R-CNN runs the network on every window, and takes far more time and disk than the others."""
    layers: tuple[Layer, ...] = get_args(Layer)
    """What the SVMs see. ft is after fine-tuning, and bb with box regression."""
    scales: tuple[int, ...] | None = None
    """Five short sides, whose middle one is the single scale. By default, around the preset's."""
    fine_tune_steps: int | None = None
    """By default 300000 in the paper's preset, and 1000 in small-data."""
    max_windows: int | None = None
    """Proposals for each image. By default the preset's."""
    max_images: int | None = None
    """Use only so many images of each split, for a quick look."""
    seed: int = 0
    """As in spp fit-detector."""
    mirror: bool | None = None
    """Fine-tune on mirror images too. By default, only with the paper's preset."""
    format: Format | None = None
    """The format of --data. By default, it is recognised."""
    images: Path | None = None
    """The folder of the images. By default, they are looked for beside their annotations."""
    precision: Precision | None = None
    """As in spp train."""


class Model(NamedTuple):
    backbone: str
    method: Method
    layer: Layer


def variant(
    base: detect.DetectorConfig, settings: Settings, method: Method, layer: Layer
) -> detect.DetectorConfig:
    middle = base.windows.scales[len(base.windows.scales) // 2]
    five = settings.scales or tuple(
        round(middle * scale / 688) for scale in detect.config.FIVE_SCALES
    )
    scales = five if method == "5 scales" else (five[len(five) // 2],)
    steps = settings.fine_tune_steps or base.fine_tuning.steps or 1000
    mirror = settings.preset == "paper" if settings.mirror is None else settings.mirror
    seen = cast(SvmLayer, layer.removeprefix("ft").removesuffix(" bb"))
    return replace(
        base,
        proposals=replace(
            base.proposals, max_windows=settings.max_windows or base.proposals.max_windows
        ),
        windows=replace(base.windows, scales=scales, warp=method == "R-CNN"),
        fine_tuning=replace(
            base.fine_tuning,
            steps=steps if layer.startswith("ft") else 0,
            mirror=mirror and layer.startswith("ft"),
        ),
        svm=replace(base.svm, layer=seen),
        regression=replace(base.regression, enabled=layer == BEST),
        refinements=0,
        seed=settings.seed,
    )


def _data_digest(classes: Sequence[str], *splits: Sequence[Example]) -> str:
    def describe(example: Example) -> object:
        objects = example.annotated
        labels = objects.boxes.tolist(), objects.labels.tolist(), objects.difficult.tolist()
        return str(attempt(image_digest, example.image)), labels

    return digest(classes, [list(map(describe, split)) for split in splits])


class _Study:
    """Fits and scores detectors. A figure in `--out` that was made from the same is kept."""

    def __init__(self, settings: Settings) -> None:
        require_positive(**{"--max-images": settings.max_images})
        dataset = open_dataset(
            settings.data, "detection", format=settings.format, images=settings.images
        )
        self.settings, self.classes, self.out = settings, dataset.classes, Path(settings.out)
        self.training = list(dataset.for_fitting()[: settings.max_images])
        self.testing = list(dataset.for_evaluation()[: settings.max_images])
        self.data = _data_digest(self.classes, self.training, self.testing)
        self.prepared = cache(self._prepared)
        # A detector is wanted for its score, its time, and perhaps the combination.
        self.fit = lru_cache(maxsize=2)(self._fit)
        saved = read_json(self.out) if self.out.exists() else None
        earlier = saved.get("results") if isinstance(saved, dict) else None
        self.results: Results = {
            "scores": {},
            "seconds": {},
            "hardware": hardware(),
            "images": {"fitted": len(self.training), "tested": len(self.testing)},
            # Every figure by a digest of what it was made from, those of other flags included.
            "finished": earlier.get("finished", {}) if isinstance(earlier, dict) else {},
        }

    def _prepared(self, backbone: str) -> tuple[Network, detect.DetectorConfig]:
        network = load_network(backbone)
        network = network.with_constant_mean() if self.settings.preset == "paper" else network
        return network, detect.preset_config(self.settings.preset, network, self.training)

    def _recipe(self, model: Model) -> tuple[Network, detect.DetectorConfig]:
        network, base = self.prepared(model.backbone)
        return network, variant(base, self.settings, model.method, model.layer)

    def can_fit(self, model: Model) -> bool:
        network, config = self._recipe(model)
        is_in_paper = (model.method, model.layer) in paper_figures.DETECTION
        return is_in_paper and (model.layer != "fc6" or bool(own_layers(network, config.windows)))

    def _fit(self, model: Model) -> detect.Detector:
        log.info("%s, %s, on %s", model.method, model.layer, model.backbone)
        network, config = self._recipe(model)
        return detect.fit_detector(network, self.training, self.classes, config)

    def _record(
        self, table: str, name: str, models: Sequence[Model], compute: Callable[[], object]
    ) -> None:
        recipes = [(network_digest(net), config) for net, config in map(self._recipe, models)]
        machine = self.results["hardware"] if table == "seconds" else None
        key = digest(table, self.data, recipes, self.settings.precision, machine)[:24]
        if key not in self.results["finished"]:
            self.results["finished"][key] = compute()
        self.results[table][name] = self.results["finished"][key]
        write_result(self.out, self.settings, self.results)

    def score(self, name: str, *models: Model) -> None:
        def compute() -> object:
            found, _ = detect.detect_all(list(map(self.fit, models)), self.testing, self.classes)
            return detect.score_detections(found, self.testing, self.classes).as_json()

        self._record("scores", name, models, compute)

    def time(self, model: Model) -> None:
        def compute() -> object:
            return seconds_per_image(self.fit(model), self.testing[0].image)

        self._record("seconds", model.method, [model], compute)

    def run(self) -> dict[str, Model]:
        """Measure everything, and give each method's last model."""
        backbones, last = self.settings.backbones, {}
        for method in self.settings.methods:
            models = (Model(backbones[0], method, layer) for layer in self.settings.layers)
            for model in filter(self.can_fit, models):
                self.score(f"{method}, {model.layer}", model)
                last[str(method)] = model
            if method in last:
                self.time(last[method])
        if len(backbones) > 1 and f"5 scales, {BEST}" in self.results["scores"]:
            first, second = (Model(name, "5 scales", BEST) for name in backbones[:2])
            self.score("model 2", second)
            self.score("combination", first, second)
        return last


def measure(settings: Settings) -> tuple[Results, dict[str, detect.Detector]]:
    """The figures, and each method's last detector."""
    with matmul_precision(settings.precision):
        study = _Study(settings)
        return study.results, {method: study.fit(model) for method, model in study.run().items()}


def _columns(settings: Settings) -> list[str]:
    ours = f"ours: {short_name(settings.data)}, {short_name(settings.backbones[0])}"
    return ["paper: VOC 2007, ZF-5", ours]


def _mean(results: Results, key: str) -> str:
    return percent(results["scores"].get(key, {}).get("mAP"))


def layers_table(settings: Settings, results: Results) -> Table:
    rows = [
        [method, layer, paper(reported), _mean(results, f"{method}, {layer}")]
        for (method, layer), reported in paper_figures.DETECTION.items()
    ]
    columns = ["method", "layer", *_columns(settings)]
    counts = results.get("images")
    sizes = (
        ", is fitted on {fitted} images and tested on {tested}".format(**counts) if counts else ""
    )
    return Table(
        "Tables 9 and 10: 11-point mAP (%)",
        columns,
        rows,
        f"Ours has the {settings.preset} preset{sizes}.",
    )


def timing_table(settings: Settings, results: Results) -> Table:
    rows = [
        [method, " + ".join(map(paper, reported)), " + ".join(f"{s:.3f}" for s in ours) or NOT_RUN]
        for method, reported in paper_figures.DETECTION_SECONDS.items()
        for ours in [results["seconds"].get(method, [])]
    ]
    note = f"The paper's are on a GPU. Ours are of one test image, on {results['hardware']}."
    title = "Table 10: seconds for convolutions + for pooling and fc layers"
    return Table(title, ["method", *_columns(settings)], rows, note)


def classes_table(settings: Settings, results: Results) -> Table:
    keys = (f"5 scales, {BEST}", f"R-CNN, {BEST}", "combination")
    ours = [results["scores"].get(key, {}).get("AP", {}) for key in keys]
    rows = [
        [
            name,
            " / ".join(map(paper, paper_figures.DETECTION_BY_CLASS.get(name, [None] * 3))),
            " / ".join(percent(each.get(name)) for each in ours),
        ]
        for name in next(iter(results["scores"].values()), {"AP": {}})["AP"]
    ]
    title = "Tables 11 and 12: AP (%) of SPP-net / R-CNN / two SPP-nets"
    return Table(title, ["class", *_columns(settings)], rows)


def combination_table(settings: Settings, results: Results) -> Table:
    rows = [
        [name, paper(reported), _mean(results, f"5 scales, {BEST}" if name == "model 1" else name)]
        for name, reported in paper_figures.DETECTION_COMBINATION.items()
    ]
    note = f"Our models are {' and '.join(map(short_name, settings.backbones[:2]))}."
    return Table("Table 12: 11-point mAP (%)", ["model", *_columns(settings)], rows, note)


def main(settings: Settings) -> None:
    """Fit a detector for each method and layer, and print the paper's detection tables."""
    with matmul_precision(settings.precision):
        study = _Study(settings)
        study.run()
    tables = (layers_table, timing_table, classes_table, combination_table)
    print_tables(*(table(settings, study.results) for table in tables))


if __name__ == "__main__":
    sys.exit(run(main, None))
