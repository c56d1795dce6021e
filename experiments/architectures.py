"""Tables 1 to 4: no SPP against SPP, single-size against multi-size training, and the test views.

    python -m experiments.architectures --data /path/to/imagenet --backbones zf5 overfeat7

It costs one training for each backbone, variant and seed. Run it again to resume.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import numpy as np
from flax import nnx
from matplotlib.figure import Figure
from scipy.stats import ttest_ind, ttest_rel

from experiments.support import paper_figures
from experiments.support.report import (
    NOT_RUN,
    Table,
    paper,
    percent,
    print_tables,
    short_name,
    write_result,
)
from spp_jax.classify import ErrorRates, TrainConfig, evaluate, train
from spp_jax.classify.training.agreement import failing_together, from_every_host
from spp_jax.classify.training.config import LARGEST_SIZE
from spp_jax.classify.views import CROP_VIEWS, Views
from spp_jax.cli.hosts import Hosts
from spp_jax.cli.runner import run, say
from spp_jax.data import Dataset, open_dataset
from spp_jax.data.files import read_json
from spp_jax.data.formats.names import Format
from spp_jax.errors import InputError
from spp_jax.models import Network, paper_network
from spp_jax.models.backbones.paper import Architecture
from spp_jax.precision import Precision, matmul_precision
from spp_jax.progress import one_line
from spp_jax.settings import to_json
from spp_jax.viz.figures import plain, save_figure

Variant = Literal["no-spp", "single-size", "multi-size", "random-size", "30-bins"]
Run = dict[str, Any]
SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Settings:
    data: str = "demo"
    """ImageNet's folder, other class folders, tfds:NAME, or demo."""
    out: Path = Path("runs/architectures")
    """Holds a folder for each training, and results.json."""
    backbones: tuple[Architecture, ...] = ("zf5",)
    """Networks of Table 1."""
    variants: tuple[Variant, ...] = get_args(Variant)
    """Ways of training each."""
    views: tuple[Views, ...] = get_args(Views)
    """Ways of testing each. multi-scale is run on multi-size models only, as in the paper."""
    seeds: tuple[int, ...] = (0,)
    """With several, the tables give spreads."""
    sizes: tuple[int, ...] = (224, 180)
    """Single-size training takes the largest."""
    width: float | None = None
    """As in spp train."""
    epochs: int | None = None
    """As in spp train."""
    test_sizes: tuple[int, ...] = ()
    """Also test on the centre crop at each of these sizes, and plot the error against them.
    no-spp is left out, as it takes only its own size."""
    batch_size: int | None = None
    """As in spp train."""
    microbatch_size: int | None = None
    """As in spp train."""
    learning_rate: float | None = None
    """As in spp train."""
    dtype: Literal["float32", "bfloat16"] = "float32"
    """The type to train in."""
    workers: int = 0
    """As in spp train."""
    format: Format | None = None
    """The format of --data. By default, it is recognised."""
    images: Path | None = None
    """The folder of the images. By default, they are looked for beside their annotations."""
    precision: Precision | None = None
    """As in spp train."""


def train_config(
    settings: Settings, backbone: Architecture, variant: Variant, seed: int
) -> TrainConfig:
    return TrainConfig(
        settings.data,
        Path(settings.out, f"{backbone}-{variant}-seed{seed}"),
        backbone,
        settings.width,
        settings.sizes if variant in ("multi-size", "random-size") else (max(settings.sizes),),
        schedule="random" if variant == "random-size" else "alternate",
        levels=(4, 3, 2, 1) if variant == "30-bins" else (6, 3, 2, 1),
        no_spp=variant == "no-spp",
        epochs=settings.epochs,
        seed=seed,
        batch_size=settings.batch_size,
        microbatch_size=settings.microbatch_size,
        learning_rate=settings.learning_rate,
        dtype=settings.dtype,
        workers=settings.workers,
        format=settings.format,
        images=settings.images,
        precision=settings.precision,
    )


def at_size(size: int) -> str:
    """The key of a test size among a run's errors."""
    return f"crop at {size}"


def _for_size(network: Network, size: int) -> Network:
    """The same weights. Its centre crop shows the same part of an image, in `size` pixels."""
    resized = nnx.clone(network)
    resized.preprocessing = replace(network.preprocessing, input_size=size)
    return resized


def _tests(
    settings: Settings, variant: Variant, network: Network
) -> dict[str, tuple[Network, Views]]:
    tests: dict[str, tuple[Network, Views]] = {
        views: (network, views)
        for views in settings.views
        if (variant != "no-spp" or views in CROP_VIEWS)
        and (variant == "multi-size" or views != "multi-scale")
    }
    for size in settings.test_sizes if variant != "no-spp" else ():
        tests[at_size(size)] = _for_size(network, size), "crop"
    return tests


def _evaluate_together(network: Network, dataset: Dataset, views: Views) -> ErrorRates:
    """Each host tests its share of the validation images."""
    mine = dataset.split("val")[jax.process_index() :: jax.process_count()]
    with failing_together():
        own = evaluate(network, mine, dataset.classes, views) if mine else ErrorRates(0, 0, 0)
    shares = from_every_host(asdict(own))
    images = sum(share["images"] for share in shares)
    top1, top5 = (
        sum(share[key] * share["images"] for share in shares) / images
        for key in ("top1_error", "top5_error")
    )
    return ErrorRates(top1, top5, images, tuple(n for share in shares for n in share["unreadable"]))


def _write(path: Path, settings: object, results: object) -> None:
    with failing_together():
        if not jax.process_index():
            write_result(path, settings, results)


def _measure_run(
    settings: Settings, dataset: Dataset, backbone: Architecture, variant: Variant, seed: int
) -> Run:
    config = train_config(settings, backbone, variant, seed)
    result, path = train(config), config.out / "views.json"
    history = to_json(result.history)
    with failing_together():
        earlier = read_json(path)["results"] if path.exists() else {}
    errors = from_every_host(earlier["errors"] if earlier.get("history") == history else {})[0]
    for name, (network, views) in _tests(settings, variant, result.network).items():
        if name not in errors:
            errors[name] = asdict(_evaluate_together(network, dataset, views))
            _write(path, config, {"history": history, "errors": errors})
    width = result.network.backbone.width  # type: ignore[attr-defined]
    facts = {"backbone": backbone, "variant": variant, "seed": seed, "width": width}
    return facts | {"epochs": len(history), "errors": errors}


def _require_testable(settings: Settings) -> None:
    for backbone in settings.backbones if settings.test_sizes else ():
        shapes = jax.eval_shape(partial(paper_network, backbone, []))
        least = shapes.map_spec().geometry.min_input_size
        if not least <= min(settings.test_sizes) <= max(settings.test_sizes) <= LARGEST_SIZE:
            raise InputError(f"--test-sizes must be from {least} to {LARGEST_SIZE} for {backbone}")


def measure(settings: Settings) -> list[Run]:
    with failing_together():
        _require_testable(settings)
        dataset = open_dataset(
            settings.data, "classification", format=settings.format, images=settings.images
        )
    runs = []
    for seed, backbone, variant in product(settings.seeds, settings.backbones, settings.variants):
        with matmul_precision(settings.precision):
            runs.append(_measure_run(settings, dataset, backbone, variant, seed))
        _write(Path(settings.out, "results.json"), settings, runs)
    return runs


def map_sizes() -> Table:
    def ours(name: Architecture) -> str:
        specs = jax.eval_shape(lambda: paper_network(name, [])).backbone.map_specs()
        sides = [(layer, spec.geometry.output_size(224)) for layer, spec in specs.items()]
        return "".join(f"{'>' if 'pool' in layer else ', '}{side}" for layer, side in sides)[2:]

    rows = [
        [name, str(paper_figures.MAP_SIZES[name])[1:-1], ours(name)]
        for name in get_args(Architecture)
    ]
    note = "Where a stage ends in a max-pool, ours gives the size before and after it."
    return Table("Table 1: map sizes at 224", ["network", "paper", "ours"], rows, note)


def _errors(
    runs: Sequence[Run], backbone: str, variant: str, views: str, k: int = 1
) -> list[float]:
    alike = [each for each in runs if (each["backbone"], each["variant"]) == (backbone, variant)]
    return [each["errors"][views][f"top{k}_error"] for each in alike if views in each["errors"]]


def _ours(settings: Settings, runs: Sequence[Run]) -> str:
    return f"ours: {short_name(settings.data)}, width {runs[0]['width']:g}"


def _table(
    title: str, keys: Sequence[tuple[str, str, str]], settings: Settings, runs: Sequence[Run]
) -> Table:
    def row(key: tuple[str, str, str]) -> list[str]:
        top1, top5 = paper_figures.IMAGENET.get(key, (None, None))
        ours = [percent(_errors(runs, *key, k)) for k in (1, 5)]
        return [
            *key,
            f"{paper(top1)} / {paper(top5)}",
            ours[0] if ours[0] == NOT_RUN else " / ".join(ours),
        ]

    columns = ["backbone", "training", "views", "paper: ImageNet", _ours(settings, runs)]
    note = (
        f"Top-1 / top-5 error (%). Ours: {runs[0]['epochs']} epochs, seeds {list(settings.seeds)}."
    )
    return Table(title, columns, [row(key) for key in dict.fromkeys(keys)], note)


def training_table(settings: Settings, runs: Sequence[Run]) -> Table:
    reported = [key for key in paper_figures.IMAGENET if key[2] == "10-crop"]
    keys = [*product(settings.backbones, get_args(Variant), ["10-crop"]), *reported]
    return _table("Table 2: the pyramid and multi-size training", keys, settings, runs)


def full_view_table(settings: Settings, runs: Sequence[Run]) -> Table:
    backbones = [*settings.backbones, "zf5", "overfeat7"]
    keys = list(product(backbones, ["single-size", "multi-size"], ["crop", "full"]))
    return _table("Table 3: a crop against the full image", keys, settings, runs)


def multi_view_table(settings: Settings, runs: Sequence[Run]) -> Table:
    backbones = [*settings.backbones, "overfeat7"]
    keys = list(product(backbones, ["multi-size"], ["10-crop", "10-map", "multi-scale"]))
    return _table("Table 4: views on crops and on feature maps", keys, settings, runs)


# Each is a (variant, views) and what it is compared with.
_CLAIMS = {
    "SPP against no SPP": (("single-size", "10-crop"), ("no-spp", "10-crop")),
    "30 bins against 50": (("30-bins", "10-crop"), ("single-size", "10-crop")),
    "multi-size against single-size": (("multi-size", "10-crop"), ("single-size", "10-crop")),
    "random sizes against two": (("random-size", "10-crop"), ("multi-size", "10-crop")),
    "full image against a crop, single-size": (("single-size", "full"), ("single-size", "crop")),
    "full image against a crop, multi-size": (("multi-size", "full"), ("multi-size", "crop")),
    "10 views on maps against 10 crops": (("multi-size", "10-map"), ("multi-size", "10-crop")),
    "96 + 2 views against 10 crops": (("multi-size", "multi-scale"), ("multi-size", "10-crop")),
}


def verdict(new: Sequence[float], old: Sequence[float], paired: bool) -> str:
    """A t-test over the seeds: paired if the same models were tested twice, else Welch's."""
    spread = np.ptp(np.subtract(new, old)) if paired else np.ptp(new) + np.ptp(old)
    if min(len(new), len(old)) < 2 or spread < 1e-9:
        return "noise unknown"
    p = (ttest_rel(new, old) if paired else ttest_ind(new, old, equal_var=False)).pvalue
    direction = "better" if np.mean(new) < np.mean(old) else "worse"
    return f"{direction if p < SIGNIFICANCE else 'within the noise'} (p = {p:.2g})"


def claims_table(settings: Settings, runs: Sequence[Run]) -> Table:
    def row(backbone: str, name: str) -> list[str]:
        new, old = (_errors(runs, backbone, *side) for side in _CLAIMS[name])
        theirs = [
            paper_figures.IMAGENET.get((backbone, *side), [None])[0] for side in _CLAIMS[name]
        ]
        reported = f"{theirs[0] - theirs[1]:+.2f}" if theirs[0] and theirs[1] else paper(None)
        if not new or not old:
            return [backbone, name, reported, NOT_RUN, ""]
        change, paired = (
            100 * (np.mean(new) - np.mean(old)),
            len({s[0] for s in _CLAIMS[name]}) == 1,
        )
        return [backbone, name, reported, f"{change:+.2f}", verdict(new, old, paired)]

    columns = ["backbone", "comparison", "paper: ImageNet", _ours(settings, runs), "ours is"]
    rows = [row(*pair) for pair in product(settings.backbones, _CLAIMS)]
    return Table("Change in top-1 error (points)", columns, rows)


def sizes_table(settings: Settings, runs: Sequence[Run]) -> Table:
    sizes = sorted(settings.test_sizes)
    rows = [
        [backbone, variant, *(percent(_errors(runs, backbone, variant, at_size(s))) for s in sizes)]
        for backbone, variant in product(settings.backbones, settings.variants)
        if variant != "no-spp"
    ]
    columns = ["backbone", "training", *map(str, sizes)]
    return Table("Top-1 error (%) of the centre crop, by test size", columns, rows)


def sizes_figure(settings: Settings, runs: Sequence[Run]) -> Figure:
    """Error against test size: the mean of the seeds, in a band from the best to the worst."""
    figure = Figure(figsize=(1.5 + 5 * len(settings.backbones), 4), layout="constrained")
    (panels,) = figure.subplots(1, len(settings.backbones), squeeze=False, sharey=True)
    sizes = sorted(settings.test_sizes)
    for axes, backbone in zip(panels, settings.backbones, strict=True):
        for variant in settings.variants:
            errors = 100 * np.array([_errors(runs, backbone, variant, at_size(s)) for s in sizes])
            if errors.size:
                (line,) = axes.plot(sizes, errors.mean(axis=1), marker="o", label=variant)
                band = errors.min(axis=1), errors.max(axis=1)
                axes.fill_between(sizes, *band, color=line.get_color(), alpha=0.15, linewidth=0)
        for index, size in enumerate(settings.sizes):
            label = None if index else "training sizes"
            axes.axvline(size, color="0.5", linestyle=":", label=label)
        axes.set(title=backbone, xlabel="test size (pixels)", xticks=sizes)
        axes.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel("top-1 error of the centre crop (%)")
    panels[0].legend()
    seeds = f"; mean and range of {len(settings.seeds)} seeds" if len(settings.seeds) > 1 else ""
    figure.suptitle(plain(f"{short_name(settings.data)}, width {runs[0]['width']:g}{seeds}"))
    return figure


def main(settings: Settings, hosts: Hosts = Hosts()) -> None:
    """Train each variant of each backbone, test it with each kind of views, and tabulate."""
    hosts.connect()
    runs = measure(settings)
    if jax.process_index():
        return
    tables = [training_table, full_view_table, multi_view_table, claims_table]
    tables += [sizes_table] if settings.test_sizes else []
    print_tables(map_sizes(), *(table(settings, runs) for table in tables))
    if settings.test_sizes:
        save_figure(sizes_figure(settings, runs), path := Path(settings.out, "test-sizes.png"))
        say(f"\nError against test size: {one_line(path)}")


if __name__ == "__main__":
    sys.exit(run(main, None))
