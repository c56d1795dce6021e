"""A detection study's result file, filled as the figures come, so that a run can resume."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from experiments.support.detection_study import Recipe, Study
from experiments.support.report import hardware, write_result
from spp_jax.data.files import read_json
from spp_jax.progress import log
from spp_jax.settings import digest

Results = dict[str, Any]


class Ledger:
    """A figure in `out` that was made from the same is kept."""

    def __init__(self, out: Path, settings: object) -> None:
        self.out, self.settings = out, settings
        self.rows: dict[str, tuple[Study, list[Recipe]]] = {}
        saved = read_json(out) if out.exists() else None
        earlier = saved.get("results") if isinstance(saved, dict) else None
        self.results: Results = {
            "scores": {},
            "seconds": {},
            "claims": {},
            "hardware": hardware(),
            # Every figure by a digest of what it was made from, those of other flags included.
            "finished": earlier.get("finished", {}) if isinstance(earlier, dict) else {},
        }

    def record(self, table: str, name: str, source: object, compute: Callable[[], object]) -> None:
        key = digest(table, source)[:24]
        if key not in self.results["finished"]:
            log.info("Measuring the %s of %s", table, name)
            self.results["finished"][key] = compute()
        self.results.setdefault(table, {})[name] = self.results["finished"][key]
        write_result(self.out, self.settings, self.results)

    def score(self, name: str, study: Study, *recipes: Recipe) -> None:
        self.rows[name] = study, list(recipes)
        self.record("scores", name, study.key(*recipes), partial(study.scores, *recipes))

    def compare(self, claim: str, row: str, baseline: str) -> None:
        """Two rows of one study."""

        def compute() -> object:
            return {"claim": claim, "row": row, "against": baseline} | study.change(new, old)

        (study, new), (_, old) = self.rows[row], self.rows[baseline]
        source = row, baseline, [study.key(*new), study.key(*old)]
        self.record("claims", f"{row} against {baseline}", source, compute)
