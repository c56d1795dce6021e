import re
import shutil
from pathlib import Path

import pytest
from matplotlib.cbook import get_sample_data

import spp_jax
from spp_jax import classify, data, detect, models, viz
from tests.samples import class_folders, scene_folder, tiny_network

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    f"{page.name}-{number}": code
    for page in PAGES
    for number, code in enumerate(
        re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    )
}


ON_THE_HUB = [name for name in EXAMPLES if name.startswith("pretrained")]


@pytest.mark.parametrize("name", ON_THE_HUB)
def test_example_that_downloads(name, hub):
    hub("facebook/dinov2-small")
    assert "assert" in EXAMPLES[name]
    exec(EXAMPLES[name], {})


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in ON_THE_HUB])
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    class_folders(Path("pets"), 2)
    scene_folder(Path("labelled"))
    tiny_network().save("runs/zf5")
    shutil.copy(get_sample_data("grace_hopper.jpg", asfileobj=False), "photo.jpg")
    assert "assert" in EXAMPLES[name]
    exec(EXAMPLES[name], {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_anchors_name_headings():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^):#]*)#([^)]+)\)", page.read_text("utf-8")):
            text = (page.parent / (file or page.name)).read_text("utf-8").lower()
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
            assert anchor in anchors, f"{page.name}: {file}#{anchor}"


def test_the_reference_has_every_exported_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = {
        name for module in (spp_jax, classify, data, detect, models, viz) for name in module.__all__
    }
    assert {name for name in names if name not in reference} == {"__version__"}
