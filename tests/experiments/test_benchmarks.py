import json
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.benchmarks import __main__ as benchmarks
from experiments.benchmarks import harness, start_up, transfer, worker
from spp_jax import InputError
from tests.samples import class_folders


@pytest.fixture
def measured(monkeypatch):
    """The titles of the rows that are measured, with stand-ins for the measuring."""
    titles = []

    def compare(row, _peer):
        titles.append(row.title)
        costs = {"compile_seconds": 0, "peak_megabytes": [1, 1], "difference": 0}
        return {"work": row.title, "seconds": [1, 2], **costs}

    def time_command(row):
        if "version" in row.title and row.title not in titles:
            titles.append(row.title)
            raise KeyboardInterrupt
        titles.append(row.title)
        return {"work": row.title, "seconds": 1, "unit_seconds": 4}

    monkeypatch.setattr(harness, "measure", compare)
    monkeypatch.setattr(start_up, "measure", time_command)
    return titles


def test_a_run_resumes_and_measures_again_only_what_is_stale(measured, tmp_path, capsys):
    out, only = tmp_path / "out.json", ("50 bins", "spp --")
    out.write_text("{ damaged")
    with pytest.raises(KeyboardInterrupt):
        benchmarks.main(only=only, out=out)
    benchmarks.main(only=only, out=out)
    assert measured[1:] == ["spp --help", "spp --version", "spp --version"]
    printed, saved = capsys.readouterr().out, json.loads(out.read_text())
    assert "2.00x" in printed
    assert "0.25" in printed
    assert (len(saved["results"]), len(saved["commands"])) == (1, 2)
    benchmarks.main(only=only[:1], out=out, again=True)
    assert (len(measured), len(json.loads(out.read_text())["commands"])) == (5, 2)
    benchmarks.main(only=only, out=out, boxes=tmp_path)
    assert len(measured) == 8


@pytest.mark.parametrize("flags", [{"only": ("no such row",)}, {"boxes": Path("no such folder")}])
def test_wrong_flags_are_refused_before_any_row(measured, tmp_path, flags):
    with pytest.raises(InputError, match="no such"):
        benchmarks.main(out=tmp_path / "out.json", **flags)
    assert not measured


def test_the_classifier_is_tested_on_other_images(tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "FITTED_PER_CLASS", 2)
    images = class_folders(tmp_path / "all", 3, ("blue", "green"))
    assert transfer.link_split(images, tmp_path / "fitted", tmp_path / "tested") == 4
    fitted, tested = (
        {link.resolve() for link in tmp_path.glob(f"{part}/*/*")} for part in ("fitted", "tested")
    )
    assert (len(fitted), len(tested), fitted & tested) == (4, 2, set())


def test_the_peer_takes_its_fastest_form(monkeypatch):
    monkeypatch.setattr(worker, "_seconds", lambda work: work())
    forms = {"slow": lambda: 3.0, "fast": lambda: 0.05, "fair": lambda: 0.1}
    assert worker.fastest(forms) == "fast"


def test_outputs_that_differ_are_refused(tmp_path, monkeypatch):
    rows = "import numpy as np\none = lambda x: (lambda: x['a'], np.asarray)\n"
    (tmp_path / "our_rows.py").write_text(rows + "two = lambda x: (lambda: 2 * x['a'], np.asarray)")
    (tmp_path / "worker.py").write_text(Path(worker.__file__).read_text())
    monkeypatch.setattr(harness, "HERE", tmp_path)
    row = harness.Row("a row", lambda: {"a": np.ones(2)}, "one", "two", peer_is_ours=True)
    with pytest.raises(OSError, match=r"outputs differ by 0\.5"):
        harness.measure(row, Path(sys.executable))
