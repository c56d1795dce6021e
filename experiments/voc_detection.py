"""Tables 9 to 12: detection by layer and scale, against R-CNN, by class, and in combination.

    python -m experiments.voc_detection --data /path/to/VOC2007 --preset paper \
        --backbones runs/zf5-a runs/zf5-b

At the paper's settings it needs an accelerator, and a cache of about 100 GB for each backbone's
maps and 500 GB for R-CNN's windows; see --methods. Run it again to resume.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args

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
from spp_jax.data import open_dataset
from spp_jax.detect.fitting import own_layers
from spp_jax.detect.presets import Preset
from spp_jax.detect.timing import seconds_per_image
from spp_jax.loading import load_network
from spp_jax.models import Network
from spp_jax.models.efficientnet import LITE0
from spp_jax.progress import log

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
    preset: Preset = "small-data"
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


def variant(
    base: detect.DetectorConfig, settings: Settings, method: Method, layer: Layer
) -> detect.DetectorConfig:
    middle = base.windows.scales[len(base.windows.scales) // 2]
    five = settings.scales or tuple(
        round(middle * scale / 688) for scale in detect.config.FIVE_SCALES
    )
    scales = five if method == "5 scales" else (five[len(five) // 2],)
    steps = settings.fine_tune_steps or base.fine_tuning.steps or 1000
    seen: Any = layer.removeprefix("ft").removesuffix(" bb")
    return replace(
        base,
        proposals=replace(
            base.proposals, max_windows=settings.max_windows or base.proposals.max_windows
        ),
        windows=replace(base.windows, scales=scales, warp=method == "R-CNN"),
        fine_tuning=replace(base.fine_tuning, steps=steps if layer.startswith("ft") else 0),
        svm=replace(base.svm, layer=seen),
        regression=replace(base.regression, enabled=layer == BEST),
        refinements=0,
        seed=settings.seed,
    )


def measure(settings: Settings) -> tuple[Results, dict[str, detect.Detector]]:
    """The figures, and each method's last detector."""
    dataset = open_dataset(settings.data, "detection")
    training = list(dataset.for_fitting()[: settings.max_images])
    testing = list(dataset.for_evaluation()[: settings.max_images])

    @cache
    def prepared(backbone: str) -> tuple[Network, detect.DetectorConfig]:
        network = load_network(backbone)
        network = network.with_constant_mean() if settings.preset == "paper" else network
        return network, detect.preset_config(settings.preset, network, training)

    def fit(backbone: str, method: Method, layer: Layer) -> detect.Detector | None:
        network, base = prepared(backbone)
        config = variant(base, settings, method, layer)
        if layer == "fc6" and not own_layers(network, config.windows):
            return None
        log.info("%s, %s, on %s", method, layer, backbone)
        return detect.fit_detector(network, training, dataset.classes, config)

    def score(*detectors: detect.Detector) -> dict[str, Any]:
        found, _ = detect.detect_all(detectors, testing, dataset.classes)
        return detect.score_detections(found, testing, dataset.classes).as_json()

    results: Results = {"scores": {}, "seconds": {}, "hardware": hardware()}
    detectors: dict[str, detect.Detector] = {}
    for method in settings.methods:
        for layer in settings.layers:
            is_in_paper = (method, layer) in paper_figures.DETECTION
            if is_in_paper and (detector := fit(settings.backbones[0], method, layer)):
                results["scores"][f"{method}, {layer}"], detectors[method] = (
                    score(detector),
                    detector,
                )
        if method in detectors:
            results["seconds"][method] = seconds_per_image(detectors[method], testing[0].image)
    if len(settings.backbones) > 1 and f"5 scales, {BEST}" in results["scores"]:
        first, second = (fit(name, "5 scales", BEST) for name in settings.backbones[:2])
        assert first and second
        results["scores"] |= {"model 2": score(second), "combination": score(first, second)}
    write_result(Path(settings.out), settings, results)
    return results, detectors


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
    return Table(
        "Tables 9 and 10: 11-point mAP (%)",
        columns,
        rows,
        f"Ours has the {settings.preset} preset.",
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
    results, _ = measure(settings)
    tables = (layers_table, timing_table, classes_table, combination_table)
    print_tables(*(table(settings, results) for table in tables))


if __name__ == "__main__":
    sys.exit(run(main, None))
