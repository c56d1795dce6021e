from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from spp_jax import viz
from spp_jax.detect import Detections
from spp_jax.metrics.average_precision import Curve
from spp_jax.viz import fonts
from spp_jax.viz.figures import save_figure
from spp_jax.viz.marks import is_drawing

# Of matplotlib's own fonts, STIX has these letters and DejaVu Sans does not.
STIX = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "STIXGeneral.ttf"))
NAMES = ("cat", "\u24b6\u24b7", "\u24b8\u24b7")


@pytest.mark.parametrize("kind", ["png", "jpg", "pdf", "svg"])
def test_a_drawing_is_a_valid_file_and_ours_until_it_is_edited(tmp_path, kind):
    save_figure(Figure((1, 1)), path := tmp_path / f"a.{kind}")
    content = path.read_bytes()
    assert is_drawing(path)
    if kind == "svg":
        ElementTree.parse(path)
    elif kind == "pdf":
        assert content[int(content.split()[-2]) :].startswith(b"xref")
    else:
        with Image.open(path) as image:
            image.verify()
        with Image.open(path) as image:
            image.copy().save(tmp_path / f"saved-again.{kind}")
        assert not is_drawing(tmp_path / f"saved-again.{kind}")
    path.write_bytes(content[:40] + b" " + content[40:])
    assert not is_drawing(path)


@pytest.fixture
def install(monkeypatch):
    fonts._fonts_with.cache_clear()
    yield lambda *paths: monkeypatch.setattr(fonts, "installed_fonts", lambda: paths)
    fonts._fonts_with.cache_clear()


def captioned(label, names=NAMES):
    found = Detections.of([[20, 30, 90, 60]], [1], [label])
    return viz.draw_detections(np.zeros((80, 120, 3), np.uint8), found, names)


def plot():
    return viz.precision_recall(
        {name: Curve.of(np.ones(1), np.ones(1, bool), 1) for name in NAMES}, "area"
    )


def test_an_installed_font_gives_the_letters(install, caplog):
    install(__file__, STIX)
    assert captioned(0, NAMES[1:]) != captioned(0, NAMES[2:])
    figure = plot()
    figure.draw_without_rendering()  # A missing letter would warn, which fails a test.
    assert (figure.axes[1].get_title()[:2], caplog.text) == (NAMES[1], "")


def test_without_a_font_classes_are_numbered_and_the_key_is_given_once(install, caplog):
    install()
    assert captioned(1) == captioned(1, ["cat", "#1"])
    assert [axes.get_title().split(":")[0] for axes in plot().axes] == ["cat", "#1", "#2"]
    assert caplog.text.count(f"#1 is {NAMES[1]}, #2 is {NAMES[2]}") == 1
