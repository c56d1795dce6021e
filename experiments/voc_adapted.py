"""Tables 9 and 10 and section 4.3, with the paper-adapted preset on a pretrained network.

    python -m experiments.voc_adapted --data /path/to/VOC2007 --max-images 500

R-CNN takes a CPU most of the time, even on thinned windows; see --parts and --openvino. Each figure
is written when it is measured. Run it again to resume.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from experiments.support import paper_figures
from experiments.support.detection_study import RESAMPLES, Recipe, Study
from experiments.support.ledger import Ledger, Results
from experiments.support.openvino_network import in_openvino
from experiments.support.report import (
    CHANGE_COLUMNS,
    Table,
    change_cells,
    percent,
    print_tables,
    require_result_file,
    short_name,
)
from experiments.support.windows import Windows
from spp_jax.cli.runner import run
from spp_jax.data import Example, open_dataset
from spp_jax.data.formats.names import Format
from spp_jax.data.images.decoding import decode_once
from spp_jax.data.images.resizing import size_of
from spp_jax.detect.config import LastStageConfig, WindowConfig
from spp_jax.detect.interface import WindowSource
from spp_jax.detect.paper.detector import PaperDetector
from spp_jax.detect.paper.presets import pipeline_config
from spp_jax.errors import require_positive
from spp_jax.loading import load_network
from spp_jax.models.names import LITE0
from spp_jax.precision import Precision, matmul_precision
from spp_jax.progress import track
from spp_jax.settings import changed

Part = Literal["layers", "R-CNN", "EdgeBoxes", "times"]

POOL5, BB = "pool5", "pool5 bb"
STAGE, TUNED = "last stage bb", "ft last stage bb"
SPP_ONE, SPP, SPP_BB = "thinned: 1 scale, pool5 bb", "thinned: pool5", "thinned: pool5 bb"
RCNN, RCNN_BB = "thinned: R-CNN", "thinned: R-CNN bb"
SEARCH, EDGES = "4.3: selective search", "4.3: tested on EdgeBoxes"
BOTH = "4.3: fitted on both, tested on EdgeBoxes"
_FIVE = {
    layer: ap for (method, layer), ap in paper_figures.DETECTION.items() if method == "5 scales"
}
_ONE, _RCNN = (paper_figures.DETECTION[method, "ftfc7 bb"] for method in ("1 scale", "R-CNN"))
_ON_EDGES = paper_figures.ON_EDGE_BOXES


class Claim(NamedTuple):
    name: str
    row: str
    baseline: str
    # Between the nearest of its rows, where the last stage stands for the fc layers.
    in_paper: float


CLAIMS = (
    Claim("SPP against R-CNN", SPP_BB, RCNN_BB, _FIVE["ftfc7 bb"] - _RCNN),
    Claim("the same without regression", SPP, RCNN, _FIVE["pool5"] - paper_figures.RCNN_POOL5),
    Claim("one scale against R-CNN", SPP_ONE, RCNN_BB, _ONE - _RCNN),
    Claim("several scales against one", SPP_BB, SPP_ONE, _FIVE["ftfc7 bb"] - _ONE),
    Claim("box regression", BB, POOL5, _FIVE["ftfc7 bb"] - _FIVE["ftfc7"]),
    Claim("untuned layers against pool5", STAGE, BB, _FIVE["fc6"] - _FIVE["pool5"]),
    Claim("fine-tuned against untuned", TUNED, STAGE, _FIVE["ftfc7"] - _FIVE["fc6"]),
    Claim("fine-tuned against pool5", TUNED, BB, _FIVE["ftfc7"] - _FIVE["pool5"]),
    Claim("EdgeBoxes at test time", EDGES, SEARCH, _ON_EDGES["selective-search"] - _FIVE["ftfc7"]),
    Claim("the same, fitted on both", BOTH, SEARCH, _ON_EDGES["both"] - _FIVE["ftfc7"]),
)
_COMPARED_WINDOWS = 64


@dataclass(frozen=True)
class Settings:
    data: str = "demo"
    """VOC 2007, another dataset with boxes, tfds:voc/2007, or demo."""
    backbone: str = LITE0
    """A pretrained network. An EfficientNet-Lite or a ResNet has the rows of the last stage."""
    out: Path = Path("runs/voc_adapted.json")
    """The result file."""
    parts: tuple[Part, ...] = get_args(Part)
    """What to measure. Times are of the detectors of the other parts, and need a quiet machine."""
    max_images: int | None = None
    """Use only so many images of each split."""
    edge_box_images: int | None = None
    """Fit and test section 4.3's rows on only so many of those."""
    background: int = 150
    """With thinned windows, those of a training image that are on no object."""
    openvino: bool = False
    """Compute R-CNN's features in OpenVINO, which may take bfloat16. Times stay JAX's."""
    timed_images: int = 6
    """The first so many test images."""
    scales: tuple[int, ...] | None = None
    """Short sides, whose largest is the single scale. By default the preset's."""
    max_windows: int | None = None
    """Proposals for each image. By default the preset's."""
    fine_tune_steps: int | None = None
    """By default the preset's."""
    format: Format | None = None
    """The format of --data. By default, it is recognised."""
    images: Path | None = None
    """The folder of the images. By default, they are looked for beside their annotations."""
    precision: Precision | None = None
    """As in spp train."""


def _changed(recipe: Recipe, part: str, **fields: object) -> Recipe:
    """With other values in one part of its config."""
    new = changed(getattr(recipe.config, part), **fields)
    return recipe._replace(config=changed(recipe.config, **{part: new}))


def _with_steps(recipe: Recipe, steps: int | None) -> Recipe:
    tuning = changed(recipe.config.last_stage.fine_tuning, steps=steps)
    return _changed(recipe, "last_stage", fine_tuning=tuning)


def _unregressed(recipe: Recipe) -> Recipe:
    unvoted = recipe._replace(config=replace(recipe.config, voting=False))
    return _changed(unvoted, "regression", enabled=False)


def _at_one_scale(recipe: Recipe) -> Recipe:
    """The largest, so that the difference is what the small scales are worth."""
    return _changed(recipe, "windows", scales=(max(recipe.config.windows.scales),))


def _pooled(preset: Recipe) -> Recipe:
    return preset._replace(config=replace(preset.config, last_stage=LastStageConfig()))


def _thinned(preset: Recipe, settings: Settings) -> Recipe:
    return _pooled(preset)._replace(windows=Windows(thinned=True, background=settings.background))


def layer_rows(preset: Recipe) -> dict[str, Recipe]:
    pooled = _pooled(preset)
    rows = {POOL5: _unregressed(pooled), BB: pooled}
    has_stage = preset.config.last_stage.windows > 0
    return rows | ({STAGE: _with_steps(preset, 0), TUNED: preset} if has_stage else {})


def rcnn_rows(preset: Recipe, settings: Settings) -> dict[str, Recipe]:
    """They differ in nothing but where a window's features come from."""
    spp = _thinned(preset, settings)
    # R-CNN reads no scale, so its features stay in the cache when those change.
    rcnn = _changed(spp, "windows", warp=True, scales=WindowConfig.scales)
    windows = rcnn.config.windows
    if settings.openvino:
        layers = [pooling.layer for pooling in windows.pooling]
        rcnn = rcnn._replace(network=in_openvino(spp.network, layers, windows.target_side))
    rows = {SPP_ONE: _at_one_scale(spp), SPP: _unregressed(spp), SPP_BB: spp}
    return rows | {RCNN: _unregressed(rcnn), RCNN_BB: rcnn}


def edge_box_rows(preset: Recipe, settings: Settings) -> dict[str, Recipe]:
    plain = _unregressed(_thinned(preset, settings))
    edges = plain._replace(windows=replace(plain.windows, test_method="edge-boxes"))
    return {SEARCH: plain, EDGES: edges, BOTH: _changed(edges, "proposals", method="both")}


def side_by_side(
    detectors: Mapping[str, PaperDetector], examples: Sequence[Example], proposer: WindowSource
) -> dict[str, object]:
    """Mean seconds from pixels and windows to boxes, without compiling. They take turns."""
    seconds, counts = dict.fromkeys(detectors, 0.0), []
    for example in track(examples, "timing", len(examples)):
        image = decode_once(example.image)
        boxes = proposer(image, cache=True)
        counts.append(len(boxes))
        for name, detector in detectors.items():
            # R-CNN has one shape of input, so a few windows compile it.
            detector.detect(image, proposals=boxes[:8] if detector.config.windows.warp else boxes)
            started = time.perf_counter()
            detector.detect(image, proposals=boxes)
            seconds[name] += (time.perf_counter() - started) / len(examples)
    return {"images": len(examples), "windows": np.mean(counts), "seconds": seconds}


def score_change(
    one: PaperDetector, other: PaperDetector, examples: Sequence[Example]
) -> dict[str, float]:
    """The RMS difference of two detectors' margins on some windows, beside their own spread."""
    margins: list[list[np.ndarray]] = [[], []]
    for example in examples:
        image = decode_once(example.image)
        boxes = one.proposer(image, cache=True)
        boxes = boxes[:: -(-len(boxes) // _COMPARED_WINDOWS)]
        for own, each in zip(margins, (one, other), strict=True):
            own.append(each.score(each.extractor.of(image, size_of(image.image))(boxes))[0])
    first, second = map(np.concatenate, margins)
    return {"rms": float(np.sqrt(np.mean((first - second) ** 2))), "spread": float(first.std())}


def _time(
    ledger: Ledger, preset: Recipe, count: int, names: Sequence[str], windows: Windows
) -> None:
    def compute() -> object:
        fitted = {name: study.fit(recipe) for name, (study, [recipe]) in rows.items()}
        in_jax = {name: replace(each, network=preset.network) for name, each in fitted.items()}
        examples = next(iter(rows.values()))[0].testing[:count]
        return side_by_side(in_jax, examples, windows.for_testing(preset.config.proposals))

    if rows := {name: ledger.rows[name] for name in names if name in ledger.rows}:
        keys = [study.key(*recipes) for study, recipes in rows.values()]
        source = keys, count, windows, ledger.results["hardware"]
        ledger.record("seconds", "thinned" if windows.thinned else "all windows", source, compute)


def _check_openvino(ledger: Ledger, preset: Recipe, count: int) -> None:
    def compute() -> object:
        fitted = study.fit(recipe)
        return score_change(replace(fitted, network=preset.network), fitted, study.testing[:count])

    study, [recipe] = ledger.rows[RCNN_BB]
    ledger.record("margins", "OpenVINO against JAX", (study.key(recipe), count), compute)


def _preset(settings: Settings, training: Sequence[Example]) -> Recipe:
    network = load_network(settings.backbone)
    config = pipeline_config("paper-adapted", network, training)
    preset = _changed(Recipe(network, config), "windows", scales=settings.scales)
    preset = _changed(preset, "proposals", max_windows=settings.max_windows)
    return _with_steps(preset, settings.fine_tune_steps)


def measure(settings: Settings) -> Results:
    require_result_file(settings.out)
    flags = ("max_images", "edge_box_images", "background", "timed_images", "fine_tune_steps")
    require_positive(**{f"--{name.replace('_', '-')}": getattr(settings, name) for name in flags})
    dataset = open_dataset(
        settings.data, "detection", format=settings.format, images=settings.images
    )
    training, testing = dataset.for_fitting(), dataset.for_evaluation()
    training, testing = training[: settings.max_images], testing[: settings.max_images]
    study, few = (
        Study(dataset.classes, training[:count], testing[:count], settings.precision)
        for count in (None, settings.edge_box_images)
    )
    ledger = Ledger(Path(settings.out), settings)
    ledger.results["images"] = study.counts | {"4.3": few.counts}
    with matmul_precision(settings.precision):
        preset = _preset(settings, training)
        ledger.results["config"] = preset.config
        for part, own, rows in (
            ("layers", study, lambda: layer_rows(preset)),
            ("R-CNN", study, lambda: rcnn_rows(preset, settings)),
            ("EdgeBoxes", few, lambda: edge_box_rows(preset, settings)),
        ):
            for name, recipe in rows().items() if part in settings.parts else ():
                ledger.score(name, own, recipe)
        for claim, row, baseline, _ in CLAIMS:
            if row in ledger.rows and baseline in ledger.rows:
                ledger.compare(claim, row, baseline)
        if settings.openvino and RCNN_BB in ledger.rows:
            _check_openvino(ledger, preset, settings.timed_images)
        if "times" in settings.parts:
            count = settings.timed_images
            _time(ledger, preset, count, (SPP_ONE, SPP_BB, RCNN_BB), Windows(thinned=True))
            _time(ledger, preset, count, (SPP_ONE, BB, TUNED, RCNN_BB), Windows())
    return ledger.results


def accuracy_table(settings: Settings, results: Results) -> Table:
    rows = [[name, percent(scores["mAP"])] for name, scores in results["scores"].items()]
    ours = f"ours: {short_name(settings.data)}, {short_name(settings.backbone)}"
    sizes, images = "fitted on {fitted} images and tested on {tested}".format_map, results["images"]
    note = (
        f"Ours is {sizes(images)}; for 4.3, {sizes(images['4.3'])}, with thinned windows. "
        "bb is with box regression and voting, and ft after fine-tuning."
    )
    return Table("Tables 9 and 10: 11-point mAP (%)", ["row", ours], rows, note)


def times_table(settings: Settings, results: Results) -> Table:
    rows = [
        [
            name.removeprefix("thinned: "),
            f"{timed['windows']:.0f}",
            f"{seconds:.3f}",
            f"{timed['seconds'][RCNN_BB] / seconds:.0f}x" if RCNN_BB in timed["seconds"] else "",
        ]
        for timed in results["seconds"].values()
        for name, seconds in timed["seconds"].items()
    ]
    note = f"The mean of {settings.timed_images} test images, on {results['hardware']}."
    columns = ["row", "windows", "seconds", "against R-CNN"]
    return Table("Table 10: from pixels and windows to boxes", columns, rows, note)


def claims_table(settings: Settings, results: Results) -> Table:
    in_paper = {claim.name: f"{claim.in_paper:+.1f}" for claim in CLAIMS}
    rows = [
        [each["claim"], in_paper[each["claim"]], *change_cells(each)]
        for each in results["claims"].values()
    ]
    note = (
        f"Ours are on {short_name(settings.data)}, with {RESAMPLES} paired resamples of the test "
        "images. The last stage stands for the paper's fc layers."
    )
    return Table("Change in mAP (points)", ["claim", "paper: ZF-5", *CHANGE_COLUMNS], rows, note)


def main(settings: Settings) -> None:
    """Compare SPP-net with R-CNN, and measure what layers, fine-tuning and EdgeBoxes change."""
    results = measure(settings)
    tables = accuracy_table(settings, results), times_table(settings, results)
    print_tables(*tables, claims_table(settings, results))


if __name__ == "__main__":
    sys.exit(run(main, None))
