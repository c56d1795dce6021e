import ast
import json
import math
import os
import platform
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from PIL import Image

import spp_jax
from spp_jax import classify, data, detect, models, viz
from spp_jax.cli.main import COMMANDS, command_named
from spp_jax.cli.runner import run
from spp_jax.models.deferred import say_compiling
from tests.samples import FIXTURES, photo, scene, scene_folder, tiny_network

# Flax imports optax, so a command that builds a network cannot do without it.
UNUSED_BY_NETWORKS = {"matplotlib", "grain", "sklearn", "scipy", "tensorboardX"}
SLOW = UNUSED_BY_NETWORKS | {"jax", "flax", "optax", "orbax", "cv2"}
SCRIPT = """
import json, sys
from spp_jax.cli.main import main

for arguments in json.loads(sys.argv[1]):
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    assert not status, arguments
print(*sys.modules)
"""


def output_of(*commands):
    line = [sys.executable, "-c", SCRIPT, json.dumps(commands, default=str)]
    return subprocess.check_output(line, text=True).splitlines()


def loaded_by(*commands):
    return set(output_of(*commands)[-1].split())


def test_the_list_of_commands_and_the_version_import_no_library():
    assert not loaded_by(["--help"], ["--version"]) & (SLOW | {"numpy", "tyro", "rich", "PIL"})


def test_help_inspect_score_and_cache_do_without_jax(tmp_path):
    scene_folder(scenes := tmp_path / "scenes", 1, 1)
    dataset = data.open_dataset(scenes)
    examples = dataset.for_evaluation()
    found = [detect.Detections.of([[0, 0, 9, 9]], [1], [0]) for _ in examples]
    detect.write_results(results := tmp_path / "found.json", dataset, examples, found)
    score = ["score", "--data", scenes, "--results", results]
    helps = [[name, "--help"] for name in COMMANDS]
    work = [["inspect", scenes], score, [*score, "--metric", "coco"], ["cache"]]
    assert not loaded_by(*helps, *work) & SLOW


def test_predicting_imports_nothing_that_fits_or_draws(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.jpg")
    loaded = loaded_by(["detect", FIXTURES / "detector", tmp_path / "a.jpg"])
    fitting = {"spp_jax.detect.fitting", "spp_jax.detect.paper.finetune", "orbax"}
    assert not loaded & {*UNUSED_BY_NETWORKS, *fitting, "spp_jax.classify.training.loop"}


def test_kept_programs_need_no_flax_and_answer_the_same(spp, tmp_path, cache, monkeypatch):
    monkeypatch.setenv("JAX_NUMPY_RANK_PROMOTION", "raise")  # As here, since it is in their key.
    Image.fromarray(scene(99).image).save(image := tmp_path / "a.png")
    saved = FIXTURES.with_name("format2")
    pairs = ("classify", "classifier"), ("detect", "learned")
    commands = [[command, saved / model, image, "--json"] for command, model in pairs]
    first = [spp(*command)[1].strip() for command in commands]
    *again, modules = output_of(*commands)
    assert again == first
    assert not set(modules.split()) & (SLOW - {"jax"})
    expected = json.loads((saved / "outputs.json").read_text())
    best, found = json.loads(again[0])["predictions"][0], json.loads(again[1])["detections"]
    assert math.log(best["score"]) == pytest.approx(max(expected["classifier"]), abs=5e-3)
    rows = [x for each in found for x in (*each["box"], each["score"], each["probability"])]
    assert rows == pytest.approx(expected["learned"], abs=0.02)


def test_a_kept_program_serves_other_weights_but_no_damaged_model(spp, tmp_path, cache):
    Image.fromarray(photo()).save(image := tmp_path / "a.png")
    answers, notes = set(), []
    for seed in (0, 1):
        tiny_network(seed=seed).save(model := tmp_path / str(seed))
        say_compiling.cache_clear()
        _, out, err = spp("classify", model, image, "--json")
        answers.add(out)
        notes.append(err.count("Compiling"))
    assert notes == [1, 0]
    assert (len(answers), len(list(cache.glob("programs/spp_*")))) == (2, 1)
    description = json.loads((model / "model.json").read_text())
    description["network"]["classes"].append("one too many")
    (model / "model.json").write_text(json.dumps(description))
    status, _, complaint = spp("classify", model, image)
    assert (status, f"{model} cannot be opened" in complaint) == (2, True)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
@pytest.mark.parametrize(
    ("variables", "is_reused"), [({}, True), ({"MALLOC_ARENA_MAX": "2"}, False)]
)
def test_large_blocks_are_reused_unless_the_user_has_tuned_glibc(variables, is_reused):
    code = "from spp_jax.cli.process import *; keep_freed_memory(); bytearray(40 << 20); "
    code += "print(open('/proc/self/statm').read().split()[1])"
    environment = {k: v for k, v in os.environ.items() if not k.startswith("MALLOC_")} | variables
    pages = int(subprocess.check_output([sys.executable, "-c", code], env=environment))
    assert (pages * os.sysconf("SC_PAGE_SIZE") > 40 << 20) == is_reused


def test_compiled_programs_are_kept_though_jax_comes_after_the_set_up(cache):
    code = "from spp_jax.cli.runner import set_up; set_up(); "
    code += "import jax; print(jax.config.jax_compilation_cache_dir)"
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    shown = subprocess.check_output([sys.executable, "-c", code], text=True, env=environment)
    assert shown.strip() == str(cache / "programs")


@pytest.mark.parametrize("package", [spp_jax, classify, data, detect, models, viz])
def test_a_package_gives_the_names_that_type_checkers_see(package):
    nodes = ast.walk(ast.parse(Path(package.__file__).read_text("utf-8")))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module for node in imports for alias in node.names}
    for name in set(package.__all__) - {"load"}:
        assert getattr(package, name) is getattr(import_module(homes[name]), name)
    assert set(package.__all__) <= set(dir(package))
    assert not hasattr(package, "absent")


def test_a_submodule_is_an_attribute_without_being_imported():
    subprocess.check_call([sys.executable, "-c", "import spp_jax; spp_jax.ops"])


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_s_help(spp, name):
    assert COMMANDS[name].summary == command_named(name).__doc__.splitlines()[0]
    text = spp(name, "--help")[1]
    assert not any(each in text for each in ("{None", "None}", ": None", "(default: )"))


def test_help_keeps_true_defaults_and_descriptions(spp):
    words = " ".join(spp("train", "-h")[1].replace("│", " ").split())
    assert "--epochs INT By default 70" in words
    assert "(default: 224 180)" in words


def test_help_shows_the_values_that_parsing_takes(capsys):
    given = []

    def command(mirror: bool | None = None, split: str | None = "val") -> None:
        given.extend([mirror, split])

    with pytest.raises(SystemExit):
        run(command, ["--help"])
    assert "--mirror {True,False}" in capsys.readouterr().out
    run(command, ["--mirror", "False", "--split", "None"])
    assert given == [False, None]
