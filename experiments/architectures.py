"""Tables 1 to 4: no SPP against SPP, single-size against multi-size training, and the test views.

    python -m experiments.architectures --data /path/to/imagenet --backbones zf5 overfeat7

It costs one training for each backbone, variant and seed. Run it again to resume.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import numpy as np
from scipy.stats import ttest_ind, ttest_rel

from experiments import paper_figures
from experiments.report import (
    NOT_RUN,
    Table,
    paper,
    percent,
    print_tables,
    short_name,
    write_result,
)
from spp_jax.classify import TrainConfig, evaluate, train
from spp_jax.classify.views import CROP_VIEWS, Views
from spp_jax.cli.runner import run
from spp_jax.data import open_dataset
from spp_jax.data.files import read_json
from spp_jax.models import paper_network
from spp_jax.models.paper_backbones import Architecture
from spp_jax.settings import to_json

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
    )


def _measure_run(settings: Settings, backbone: Architecture, variant: Variant, seed: int) -> Run:
    config = train_config(settings, backbone, variant, seed)
    result, path = train(config), config.out / "views.json"
    dataset, history = open_dataset(settings.data, "classification"), to_json(result.history)
    earlier = read_json(path)["results"] if path.exists() else {}
    errors = earlier["errors"] if earlier.get("history") == history else {}
    usable = CROP_VIEWS if variant == "no-spp" else get_args(Views)
    for views in settings.views:
        is_wanted = views in usable and (views != "multi-scale" or variant == "multi-size")
        if is_wanted and views not in errors:
            errors[views] = asdict(
                evaluate(result.network, dataset.split("val"), dataset.classes, views)
            )
            write_result(path, config, {"history": history, "errors": errors})
    width = result.network.backbone.width  # type: ignore[attr-defined]
    facts = {"backbone": backbone, "variant": variant, "seed": seed, "width": width}
    return facts | {"epochs": len(history), "errors": errors}


def measure(settings: Settings) -> list[Run]:
    runs = []
    for seed, backbone, variant in product(settings.seeds, settings.backbones, settings.variants):
        runs.append(_measure_run(settings, backbone, variant, seed))
        write_result(Path(settings.out, "results.json"), settings, runs)
    return runs


def map_sizes() -> Table:
    def ours(name: Any) -> str:
        specs = jax.eval_shape(lambda: paper_network(name, [])).backbone.map_specs()
        sides = [(layer, spec.geometry.output_size(224)) for layer, spec in specs.items()]
        return "".join(f"{'>' if 'pool' in layer else ', '}{side}" for layer, side in sides)[2:]

    rows = [[name, str(sizes)[1:-1], ours(name)] for name, sizes in paper_figures.MAP_SIZES.items()]
    note = "Where a stage ends in a max-pool, ours gives the size before and after it."
    return Table("Table 1: map sizes at 224", ["network", "paper", "ours"], rows, note)


def _errors(
    runs: Sequence[Run], backbone: str, variant: str, views: str, k: int = 1
) -> list[float]:
    alike = [each for each in runs if (each["backbone"], each["variant"]) == (backbone, variant)]
    return [each["errors"][views][f"top{k}_error"] for each in alike if views in each["errors"]]


def _ours(settings: Settings, runs: Sequence[Run]) -> str:
    return f"ours: {short_name(settings.data)}, width {runs[0]['width']:g}"


def _table(title: str, keys: Sequence[Any], settings: Settings, runs: Sequence[Run]) -> Table:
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
    "multi-size against single-size": (("multi-size", "10-crop"), ("single-size", "10-crop")),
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


def main(settings: Settings) -> None:
    """Train each variant of each backbone, test it with each kind of views, and tabulate."""
    runs = measure(settings)
    tables = (training_table, full_view_table, multi_view_table, claims_table)
    print_tables(map_sizes(), *(table(settings, runs) for table in tables))


if __name__ == "__main__":
    sys.exit(run(main, None))
