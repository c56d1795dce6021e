"""Tables 1 to 4: no SPP against SPP, single-size against multi-size training, and the test views.

    python -m experiments.architectures --data /path/to/imagenet --backbones zf5 overfeat7
    python -m experiments.architectures --data /path/to/classes --backbones efficientnet-lite0

It costs one training for each backbone, variant and seed. Run it again to resume.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from experiments.support.mistakes import Errors, errors_on_every_host, wrong_images
from experiments.support.report import (
    NOT_RUN,
    Table,
    paper,
    percent,
    print_tables,
    short_name,
    write_result,
)
from experiments.views import paired_change
from spp_jax.classify import TrainConfig, train
from spp_jax.classify.training.agreement import failing_together, from_every_host
from spp_jax.classify.training.config import LARGEST_SIZE, Tuned, is_from_scratch
from spp_jax.classify.training.starts import open_backbone
from spp_jax.classify.training.subsets import split_per_class
from spp_jax.classify.views import CROP_VIEWS, Views
from spp_jax.cli.hosts import Hosts
from spp_jax.cli.runner import run, say
from spp_jax.data import Dataset, open_dataset
from spp_jax.data.dataset import Example, subset
from spp_jax.data.files import read_json
from spp_jax.data.formats.names import Format
from spp_jax.errors import InputError, require_positive
from spp_jax.models import Network, paper_network
from spp_jax.models.backbones.paper import Architecture
from spp_jax.precision import Precision, matmul_precision
from spp_jax.progress import one_line
from spp_jax.settings import to_json
from spp_jax.viz.figures import plain, save_figure

Variant = Literal["no-spp", "single-size", "multi-size", "random-size", "30-bins"]
Run = dict[str, Any]
Change = dict[str, Any]
SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Settings:
    data: str = "demo"
    """ImageNet's folder, other class folders, tfds:NAME, or demo."""
    out: Path = Path("runs/architectures")
    """Holds a folder for each training, and results.json."""
    backbones: tuple[str, ...] = ("zf5",)
    """Networks of Table 1, from scratch, or pretrained ones, which get a new head."""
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
    tune: Tuned | None = None
    """As in spp train."""
    layer: str | None = None
    """As in spp train."""
    per_class: int | None = None
    """As in spp train."""
    validation_per_class: int | None = None
    """As in spp train."""
    test_unused: int | None = None
    """Test on up to this many of the training images that --per-class leaves unused, and not on
    the validation images."""


def train_config(settings: Settings, backbone: str, variant: Variant, seed: int) -> TrainConfig:
    name = re.sub(r"[^\w-]+", "-", backbone).strip("-")
    return TrainConfig(
        settings.data,
        Path(settings.out, f"{name}-{variant}-seed{seed}"),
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
        tune=settings.tune,
        layer=settings.layer,
        per_class=settings.per_class,
        validation_per_class=settings.validation_per_class,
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


def _test_images(settings: Settings, dataset: Dataset) -> Sequence[Example]:
    if settings.test_unused is None:
        return dataset.split("val")
    require_positive(**{"--test-unused": settings.test_unused})
    _, unused = split_per_class(dataset.training_and_validation()[0], settings.per_class)
    if not len(unused):
        raise InputError("--test-unused needs a --per-class that leaves some training images out")
    drawn = np.random.default_rng(0).permutation(len(unused))[: settings.test_unused]
    return subset(unused, np.sort(drawn))


def _write(path: Path, settings: object, results: object) -> None:
    with failing_together():
        if not jax.process_index():
            write_result(path, settings, results)


def _measure_run(
    settings: Settings, dataset: Dataset, backbone: str, variant: Variant, seed: int
) -> Run:
    config = train_config(settings, backbone, variant, seed)
    result, path = train(config), config.out / "views.json"
    tested = {"history": to_json(result.history), "test_unused": settings.test_unused}
    with failing_together():
        earlier = read_json(path)["results"] if path.exists() else {}
    is_same = all(earlier.get(key) == value for key, value in tested.items())
    errors = from_every_host(earlier["errors"] if is_same else {})[0]
    examples = _test_images(settings, dataset)
    for name, (network, views) in _tests(settings, variant, result.network).items():
        if name == at_size(max(settings.sizes)) and "crop" in errors:
            errors[name] = errors["crop"]
        if name not in errors:
            errors[name] = errors_on_every_host(network, examples, dataset.classes, views)
            _write(path, config, tested | {"errors": errors})
    width = getattr(result.network.backbone, "width", result.network.head_config.hidden[0] / 4096)
    facts = {"backbone": backbone, "variant": variant, "seed": seed, "width": width}
    return facts | {"epochs": len(result.history), "errors": errors}


def _require_runnable(settings: Settings, backbone: str) -> None:
    """Before any training."""
    train_config(settings, backbone, "single-size", 0)
    if is_from_scratch(backbone):
        network = jax.eval_shape(partial(paper_network, backbone, []))
    else:
        network = open_backbone(backbone, settings.layer)
    least = network.map_spec().geometry.min_input_size
    if not all(least <= size <= LARGEST_SIZE for size in settings.test_sizes):
        raise InputError(f"--test-sizes must be from {least} to {LARGEST_SIZE} for {backbone}")


def measure(settings: Settings) -> list[Run]:
    with failing_together():
        for backbone in settings.backbones:
            _require_runnable(settings, backbone)
        dataset = open_dataset(
            settings.data, "classification", format=settings.format, images=settings.images
        )
        _test_images(settings, dataset)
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


def _tested(runs: Sequence[Run], backbone: str, variant: str, views: str) -> list[Errors]:
    """One for each seed."""
    alike = [each for each in runs if (each["backbone"], each["variant"]) == (backbone, variant)]
    return [each["errors"][views] for each in alike if views in each["errors"]]


def _errors(
    runs: Sequence[Run], backbone: str, variant: str, views: str, k: int = 1
) -> list[float]:
    return [each[f"top{k}_error"] for each in _tested(runs, backbone, variant, views)]


def _setting(settings: Settings, runs: Sequence[Run]) -> str:
    few = f", {settings.per_class} images a class" if settings.per_class else ""
    width = f", width {runs[0]['width']:g}" if is_from_scratch(runs[0]["backbone"]) else ""
    return f"{short_name(settings.data)}{few}{width}"


def _ours(settings: Settings, runs: Sequence[Run]) -> str:
    return f"ours: {_setting(settings, runs)}"


def _standard_views(settings: Settings) -> Views:
    """Those on which ways of training are compared: the paper's ten crops, or else one."""
    return "crop" if "crop" in settings.views and "10-crop" not in settings.views else "10-crop"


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
    keys = [*product(settings.backbones, get_args(Variant), [_standard_views(settings)]), *reported]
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
    "30 bins against no SPP": (("30-bins", "10-crop"), ("no-spp", "10-crop")),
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


def _change(new: Sequence[Errors], old: Sequence[Errors], paired: bool) -> Change:
    after, before = ([each["top1_error"] for each in side] for side in (new, old))
    change = {"change": np.mean(after) - np.mean(before), "seeds": verdict(after, before, paired)}
    if not all("wrong" in each for each in (*new, *old)):  # Earlier releases kept only the rates.
        return change
    shares = (np.mean(list(map(wrong_images, side)), axis=0) for side in (new, old))
    return change | {"interval": paired_change(*shares)["interval"]}


def changes(settings: Settings, runs: Sequence[Run], backbone: str) -> dict[str, Change]:
    """Each comparison of top-1 errors. One that was not run has only the `paper`'s change."""
    claims = dict(_CLAIMS)
    for size in sorted(set(settings.test_sizes) - {max(settings.sizes)}):
        sides = ("multi-size", at_size(size)), ("single-size", at_size(size))
        claims[f"multi-size against single-size at {size}"] = sides
    theirs, found = backbone if is_from_scratch(backbone) else "zf5", dict[str, Change]()
    for name, sides in claims.items():
        a, b = (paper_figures.IMAGENET.get((theirs, *side), [None])[0] for side in sides)
        found[name] = {"paper": a - b if a and b else None}
        is_one_model = sides[0][0] == sides[1][0]
        views = {} if is_one_model else {"10-crop": _standard_views(settings)}
        new, old = (_tested(runs, backbone, variant, views.get(v, v)) for variant, v in sides)
        if new and old:
            found[name] |= _change(new, old, is_one_model)
    return found


def claims_table(settings: Settings, runs: Sequence[Run]) -> Table:
    def cells(change: Change) -> list[str]:
        reported = paper(None) if change["paper"] is None else f"{change['paper']:+.2f}"
        if "change" not in change:
            return [reported, NOT_RUN, "", ""]
        interval = " to ".join(f"{100 * end:+.2f}" for end in change.get("interval", ()))
        return [reported, f"{100 * change['change']:+.2f}", interval, change["seeds"]]

    columns = ["backbone", "comparison", "paper: ImageNet", _ours(settings, runs)]
    columns += ["95% interval over the images", "over the seeds, ours is"]
    rows = [
        [backbone, name, *cells(change)]
        for backbone in settings.backbones
        for name, change in changes(settings, runs, backbone).items()
    ]
    note = (
        f"Ways of training are compared on the views {_standard_views(settings)}. The interval is "
        "from a paired bootstrap of the seeds' mean, and leaves out the noise of training."
    )
    if not all(map(is_from_scratch, settings.backbones)):
        note += " Beside a pretrained backbone, the paper's figure is ZF-5's."
    return Table("Change in top-1 error (points)", columns, rows, note)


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
        axes.set(title=plain(backbone), xlabel="test size (pixels)", xticks=sizes)
        axes.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel("top-1 error of the centre crop (%)")
    panels[0].legend()
    seeds = f"; mean and range of {len(settings.seeds)} seeds" if len(settings.seeds) > 1 else ""
    figure.suptitle(plain(_setting(settings, runs) + seeds))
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
