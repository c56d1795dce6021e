"""Tables for a terminal or a notebook, and result files that say how they were made."""

from __future__ import annotations

import json
import platform
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from spp_jax.atomic import write_text
from spp_jax.cli.runner import main_module, say
from spp_jax.data.files import read_json
from spp_jax.data.formats.demo import DEMO
from spp_jax.errors import InputError
from spp_jax.parallel import core_count
from spp_jax.progress import one_line
from spp_jax.settings import from_json, to_json

NOT_RUN, NOT_REPORTED = "not run", "-"
CHANGE_COLUMNS = ("change", "95% interval", "it is")


def _was_not_run(row: Sequence[str]) -> bool:
    """Whether our cells, which end a row, say so and hold no figure."""
    ours = next((row[i:] for i, cell in enumerate(row) if NOT_RUN in cell), None)
    return ours is not None and not re.search(r"\d", "".join(ours))


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def __str__(self) -> str:
        """Markdown, aligned so that it reads as plain text too. What was not run takes one line."""
        missing = [row for row in self.rows if _was_not_run(row)]
        shown = [row for row in self.rows if row not in missing]
        columns, *rows = (
            [one_line(cell).replace("|", r"\|") for cell in row] for row in (self.columns, *shown)
        )
        widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
        lines = [
            "| " + " | ".join(map(str.ljust, row, widths)) + " |"
            for row in (columns, ["-" * width for width in widths], *rows)
        ]
        # The columns before the paper's name a row.
        naming = next((i for i, c in enumerate(self.columns) if c.startswith("paper")), 1)
        names = "; ".join(", ".join(row[:naming]) for row in missing)
        parts = "\n".join(lines) if shown else "", names and one_line(f"Not run: {names}.")
        return "\n\n".join(filter(None, [f"**{self.title}**", *parts, one_line(self.note)]))

    __repr__ = _repr_markdown_ = __str__


def paper(value: float | None) -> str:
    return NOT_REPORTED if value is None else f"{value:g}"


def percent(fractions: float | Sequence[float] | None) -> str:
    """One measurement, or the mean and the standard deviation of several."""
    values = 100 * np.atleast_1d([] if fractions is None else fractions)
    if len(values) < 2:
        return f"{values[0]:.2f}" if len(values) else NOT_RUN
    return f"{values.mean():.2f} ± {values.std(ddof=1):.2f}"


def change_cells(change: Mapping[str, Any]) -> list[str]:
    """For a change in a score that should rise, and its interval.

    >>> change_cells({"change": 0.02, "interval": [-0.001, 0.04]})
    ['+2.00', '-0.10 to +4.00', 'within the noise']
    """
    low, high = change["interval"]
    verdict = "better" if low > 0 else "worse" if high < 0 else "within the noise"
    return [f"{100 * change['change']:+.2f}", f"{100 * low:+.2f} to {100 * high:+.2f}", verdict]


def short_name(source: str | Path) -> str:
    """A dataset's or a model's name without its folder."""
    path = Path(source)
    return "the demo" if source == DEMO else path.parent.name if path.name == "model" else path.name


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    host = f"{model[1] if model else platform.machine()}, {core_count()} core(s)"
    kind = jax.devices()[0].device_kind
    return host if kind == "cpu" else f"{jax.device_count()} x {kind}; {host}"


def provenance(settings: object) -> dict[str, object]:
    module = main_module()
    is_experiment = module.startswith("experiments.")
    packages = ("spp-jax", "jax", "flax", "optax", "numpy", "scikit-learn", "pillow")
    return {
        "command": shlex.join(["python", "-m", module, *sys.argv[1:]]) if is_experiment else None,
        "settings": to_json(settings),
        "versions": {"python": platform.python_version()}
        | {p: metadata.version(p) for p in packages},
        "hardware": hardware(),
    }


def require_result_file(path: str | Path) -> None:
    """Before long work."""
    if Path(path).is_dir():
        raise InputError(f"--out {path} is a folder; name a file, such as {Path(path, 'out.json')}")


def write_result(path: Path, settings: object, results: object) -> None:
    write_text(
        path, json.dumps(provenance(settings) | {"results": to_json(results)}, indent=1) + "\n"
    )


class Recorded(NamedTuple):
    settings: Any
    results: Any
    origin: str


def read_result(path: str | Path, settings_class: type) -> Recorded:
    saved = read_json(Path(path))
    origin = f"{saved['command']}\nwith jax {saved['versions']['jax']} on {saved['hardware']}"
    return Recorded(from_json(settings_class, saved["settings"]), saved["results"], origin)


def print_tables(*tables: Table) -> None:
    say("\n\n".join(map(str, tables)))
