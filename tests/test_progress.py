import json
import shutil
import signal
from types import SimpleNamespace
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from PIL import Image

from spp_jax import progress, viz, whole_job
from spp_jax.cli.runner import run
from spp_jax.metrics.average_precision import Curve
from spp_jax.progress import one_line, printable
from spp_jax.viz.figures import save_figure
from tests.samples import FIXTURES


@pytest.mark.parametrize("name", ["三毛\u3000猫", "پیش\u200cبینی", "👩\u200d🔬", "a\xa0b"])
def test_spaces_and_joiners_belong_in_names(name):
    assert one_line(name) == printable(name) == name


@pytest.mark.parametrize("character", "\n\r\x0b\x1b\x85\u2028\u202e\udcff", ids=ascii)
def test_a_name_cannot_break_its_line_or_steer_the_terminal(character):
    assert one_line(f"a{character}b") == ascii(f"a{character}b")[1:-1]


def test_a_class_name_cannot_forge_a_prediction(spp, tmp_path):
    model = shutil.copytree(FIXTURES / "network", tmp_path / "model")
    description = json.loads((model / "model.json").read_text())
    description["network"]["classes"][0] = "cat\n  99.0%  dog"
    (model / "model.json").write_text(json.dumps(description))
    Image.new("RGB", (60, 48)).save(tmp_path / "a.png")
    lines = spp("classify", model, tmp_path / "a.png")[1].splitlines()
    assert len(lines) == 1 + len(description["network"]["classes"])
    assert any(line.endswith(r"cat\n  99.0%  dog") for line in lines)


def test_any_name_can_be_drawn(tmp_path):
    name = "caf\udce9\x01\n"  # A byte that is not UTF-8, and characters that XML forbids.
    row = dict.fromkeys(["epoch", "size", "loss", "top1_error", "top5_error", "learning_rate"], 1)
    curves = {name: Curve.of(np.ones(1), np.ones(1, bool), 1)}
    for figure in (viz.training_curves([row], name), viz.precision_recall(curves, "area")):
        save_figure(figure, tmp_path / "figure.svg")
        ElementTree.parse(tmp_path / "figure.svg")
        assert r"caf\udce9\x01\n" in (tmp_path / "figure.svg").read_text()


def test_time_left_leaves_out_the_start_and_compilation(monkeypatch, caplog):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    with progress.progress_bar("work", 62) as advance:
        clock.now = 50
        advance(1)
        clock.now += 100
        for nested in (30, 100):
            jax.monitoring.record_event_duration_secs(
                "/jax/core/compile/backend_compile_duration", nested
            )
        clock.now += 2
        advance(1)
    assert caplog.messages == ["work: 1/62", "work: 2/62, 0.5 images/s, 0:02:00 left"]


def test_any_command_answers_sigterm_with_143():
    def command() -> None:
        signal.raise_signal(signal.SIGTERM)

    assert run(command, []) == 143


def test_a_job_has_one_estimate_for_all_of_its_stages(monkeypatch, caplog):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    for module in (progress, whole_job):
        monkeypatch.setattr(module, "time", clock)
    plan = {"reading": whole_job.Stage(2, 1), "learning": whole_job.Stage(10, 3)}
    with whole_job.whole_job("Fitting", plan):
        for title, done, seconds in (("reading", 0, 60), ("learning", 4, 30)):
            with progress.progress_bar(title, plan[title].steps, done=done) as advance:
                for _ in range(2):
                    clock.now += seconds
                    advance(1)
    assert caplog.messages == [
        "Fitting: 3% (reading)",
        "Fitting: 6%, about 30 min left (reading)",
        "Fitting: 53%, about 15 min left (learning)",
        "Fitting: 62%, about 2 min left (learning)",
    ]
