"""Tables 9 to 12: detection by layer and scale, against R-CNN, by class, and in combination.

    python -m experiments.voc_detection --data /path/to/VOC2007 --preset paper \
        --backbones runs/zf5-a runs/zf5-b

At the paper's settings it needs an accelerator, and the cache that docs/scaling.md estimates; see
--methods. Each figure is written when it is measured. Run it again to resume.
"""

from __future__ import annotations

import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product, starmap
from pathlib import Path
from typing import Literal, NamedTuple, cast, get_args

from experiments.support import paper_figures
from experiments.support.detection_study import RESAMPLES, Recipe, Study
from experiments.support.ledger import Ledger, Results
from experiments.support.report import (
    CHANGE_COLUMNS,
    NOT_RUN,
    Table,
    change_cells,
    paper,
    percent,
    print_tables,
    require_result_file,
    short_name,
)
from spp_jax import detect
from spp_jax.cli.runner import run
from spp_jax.data import Example, open_dataset
from spp_jax.data.formats.names import Format
from spp_jax.detect.config import SvmLayer
from spp_jax.detect.paper.detector import PaperDetector
from spp_jax.detect.paper.fitting import own_layers
from spp_jax.detect.paper.presets import pipeline_config
from spp_jax.detect.paper.timing import seconds_per_image
from spp_jax.errors import InputError, require_positive
from spp_jax.loading import load_network
from spp_jax.models.backbones.efficientnet import LITE0
from spp_jax.precision import Precision, matmul_precision
from spp_jax.progress import log
from spp_jax.settings import changed

Method = Literal["1 scale", "5 scales", "R-CNN"]
Layer = Literal["pool5", "fc6", "ftfc6", "ftfc7", "ftfc7 bb"]
BEST: Layer = "ftfc7 bb"
_SPP = ("1 scale", "5 scales")


@dataclass(frozen=True)
class Settings:
    data: str = "demo"
    """VOC 2007, another dataset with boxes, tfds:voc/2007, or demo."""
    backbones: tuple[str, ...] = (LITE0,)
    """efficientnet-lite0 or models from spp train. A second one is for the combination, and
    if it is the same one, it is fine-tuned with the next seed."""
    out: Path = Path("runs/voc_detection.json")
    """The result file."""
    preset: Literal["small-data", "paper"] = "small-data"
    """As in spp fit-detector."""
    methods: tuple[Method, ...] = get_args(Method)
    """R-CNN runs the network on every window, and takes far more time and disk than the others."""
    layers: tuple[Layer, ...] = get_args(Layer)
    """What the SVMs see. ft is after fine-tuning, and bb with box regression."""
    scales: tuple[int, ...] | None = None
    """Short sides, whose middle one is the single scale. By default, five around the preset's."""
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
    max_test_images: int | None = None
    """Takes the place of --max-images for the test split."""
    levels: tuple[int, ...] | None = None
    """The pyramid on the last map. By default the preset's."""
    fc_width: int | None = None
    """Of the new fc layers that a backbone without any gets. By default 1024."""
    compress: tuple[int, ...] = ()
    """Also score ftfc7 bb with truncated SVDs of these ranks, such as 1024 256. This and the
    combination are of the last method that is not R-CNN."""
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
    ranks: tuple[int, ...] = ()
    later_seeds: int = 0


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
    *finer, last = base.windows.pooling
    pooling = (*finer, changed(last, levels=settings.levels))
    return replace(
        base,
        proposals=replace(
            base.proposals, max_windows=settings.max_windows or base.proposals.max_windows
        ),
        windows=replace(base.windows, pooling=pooling, scales=scales, warp=method == "R-CNN"),
        fine_tuning=changed(
            base.fine_tuning,
            new_widths=(settings.fc_width,) * 2 if settings.fc_width else None,
            steps=steps if layer.startswith("ft") else 0,
            mirror=mirror and layer.startswith("ft"),
        ),
        svm=replace(base.svm, layer=seen),
        regression=replace(base.regression, enabled=layer == BEST),
        refinements=0,
        seed=settings.seed,
    )


def open_study(settings: Settings) -> Study:
    require_result_file(settings.out)
    flags = ("max_images", "max_test_images", "fc_width", "max_windows", "fine_tune_steps")
    require_positive(**{f"--{name.replace('_', '-')}": getattr(settings, name) for name in flags})
    if not settings.backbones:
        raise InputError("--backbones needs at least one name")
    if settings.compress and (len(settings.compress) != 2 or min(settings.compress) < 1):
        raise InputError("--compress takes two positive ranks")
    dataset = open_dataset(
        settings.data, "detection", format=settings.format, images=settings.images
    )
    training = dataset.for_fitting()[: settings.max_images]
    testing = dataset.for_evaluation()[: settings.max_test_images or settings.max_images]
    return Study(dataset.classes, training, testing, settings.precision)


def base_recipe(settings: Settings, backbone: str, training: Sequence[Example]) -> Recipe:
    network = load_network(backbone)
    network = network.with_constant_mean() if settings.preset == "paper" else network
    return Recipe(network, pipeline_config(settings.preset, network, training))


def _claims(rows: Collection[str]) -> list[tuple[str, str, str]]:
    """The comparisons that the paper makes among these rows: its name, a row, and the baseline."""
    steps = [("fine-tuning", "ftfc7", "pool5"), ("fine-tuning", "ftfc6", "fc6")]
    steps += [("fc7 against fc6", "ftfc7", "ftfc6"), ("box regression", BEST, "ftfc7")]
    claims = [
        (name, f"{method}, {new}", f"{method}, {old}")
        for name, new, old in steps
        for method in get_args(Method)
    ]
    for layer in get_args(Layer):
        claims.append(("five scales", f"5 scales, {layer}", f"1 scale, {layer}"))
        claims += [("SPP against R-CNN", f"{m}, {layer}", f"R-CNN, {layer}") for m in _SPP]
    claims += [("two models", "combination", model) for model in ("model 1", "model 2")]
    claims += [("truncated SVD", f"{m}, {BEST}, SVD", f"{m}, {BEST}") for m in _SPP]
    return [claim for claim in claims if claim[1] in rows and claim[2] in rows]


class _Run:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.study = settings, open_study(settings)
        self.base = cache(lambda name: base_recipe(settings, name, self.study.training))
        self.ledger = Ledger(Path(settings.out), settings)
        self.results = self.ledger.results
        self.results["images"] = self.study.counts

    def recipe(self, model: Model) -> Recipe:
        network, base, *_ = self.base(model.backbone)
        config = variant(base, self.settings, model.method, model.layer)
        return Recipe(network, replace(config, seed=config.seed + model.later_seeds), model.ranks)

    def can_fit(self, model: Model) -> bool:
        network, config, *_ = self.recipe(model)
        is_in_paper = (model.method, model.layer) in paper_figures.DETECTION
        return is_in_paper and (model.layer != "fc6" or bool(own_layers(network, config.windows)))

    def score(self, name: str, *models: Model) -> None:
        self.ledger.score(name, self.study, *map(self.recipe, models))

    def time(self, name: str, model: Model) -> None:
        def compute() -> object:
            return seconds_per_image(self.study.fit(recipe), self.study.testing[0].image)

        recipe = self.recipe(model)
        source = self.study.key(recipe), self.results["hardware"]
        self.ledger.record("seconds", name, source, compute)

    def _vary(self, first: Model) -> None:
        if self.settings.compress:
            compressed = first._replace(ranks=self.settings.compress)
            self.score(f"{first.method}, {BEST}, SVD", compressed)
            self.time(f"{first.method}, SVD", compressed)
        for name in self.settings.backbones[1:2]:
            second = first._replace(backbone=name, later_seeds=int(name == first.backbone))
            self.score("model 1", first)
            self.score("model 2", second)
            self.score("combination", first, second)

    def _planned(self) -> tuple[list[Model], Model | None]:
        """The rows to fit, and the one to compress and combine. It refuses before long work."""
        first, *others = self.settings.backbones
        asked = product([first], self.settings.methods, self.settings.layers)
        models = list(filter(self.can_fit, starmap(Model, asked)))
        if not models:
            raise InputError(
                "--methods and --layers leave no row of the paper's: fc6 needs a backbone with fc "
                "layers, and R-CNN has only ftfc7 and ftfc7 bb"
            )
        best = [model for model in models if model.layer == BEST and model.method in _SPP]
        if not best and (others or self.settings.compress):
            log.warning("--compress and a second backbone are left out: they need SPP's %s", BEST)
        for name in others[:1] if best else ():
            self.base(name)
        return models, best[-1] if best else None

    def run(self) -> dict[str, Model]:
        """Measure everything, and give each method's last model."""
        models, best = self._planned()
        last = {str(model.method): model for model in models}
        for model in models:
            self.score(f"{model.method}, {model.layer}", model)
            if model == last[model.method]:
                self.time(model.method, model)
        if best:
            self._vary(best)
        for claim in _claims(self.ledger.rows):
            self.ledger.compare(*claim)
        return last


def measure(settings: Settings) -> tuple[Results, dict[str, PaperDetector]]:
    """The figures, and each method's last detector."""
    with matmul_precision(settings.precision):
        work = _Run(settings)
        last = work.run().items()
        return work.results, {method: work.study.fit(work.recipe(model)) for method, model in last}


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
    first = "model 1" if "model 1" in results["scores"] else f"5 scales, {BEST}"
    rows = [
        [name, paper(reported), _mean(results, first if name == "model 1" else name)]
        for name, reported in paper_figures.DETECTION_COMBINATION.items()
    ]
    note = f"Our models are {' and '.join(map(short_name, settings.backbones[:2]))}."
    return Table("Table 12: 11-point mAP (%)", ["model", *_columns(settings)], rows, note)


def claims_table(settings: Settings, results: Results) -> Table:
    rows = [
        [each["claim"], each["row"], each["against"], *change_cells(each)]
        for each in results.get("claims", {}).values()
    ]
    note = (
        f"On {short_name(settings.data)}. The intervals are from {RESAMPLES} paired resamples of "
        "the test images, and leave out the noise of fitting."
    )
    return Table("Change in mAP (points)", ["claim", "row", "against", *CHANGE_COLUMNS], rows, note)


def main(settings: Settings) -> None:
    """Fit a detector for each method and layer, and print the paper's detection tables."""
    with matmul_precision(settings.precision):
        work = _Run(settings)
        work.run()
    tables = (layers_table, timing_table, classes_table, combination_table, claims_table)
    print_tables(*(table(settings, work.results) for table in tables))


if __name__ == "__main__":
    sys.exit(run(main, None))
