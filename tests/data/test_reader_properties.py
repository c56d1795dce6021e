"""One dataset reads the same however it is saved, and damage never gives a traceback."""

import json
import random
import re
import unicodedata
from contextlib import suppress

import numpy as np
import pytest

from spp_jax import InputError
from spp_jax.data import open_dataset
from tests.data.layouts import HEIGHT, WIDTH, WRITERS, Scene, put, scenes_of, write_dataset

STEMS = (
    "a",
    "IMG 0001",
    "0007",
    "b.2",
    "été",
    "photo (1)",
    "x_y-z",
    "readme first",
    "Test3",
    "1e3",
)
NAMES = ("zèbre", "ant hill", "no", "007", "Größe", "t-shirt")
WRAPPERS = (".", "export", "My Data (2)/v1.0", "archive/test set")
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
JUNK = (
    b"",
    b"\0",
    b"\xff",
    b"-",
    b"1e999",
    b"nan",
    b'"',
    b"null",
    b"[]",
    b"{}",
    b"\n",
    b",",
    b"../",
)
VALUES = (None, True, -1, 1e308, 10**400, "", "x", "\0", [], [[]], {}, [None], {"a": 1})


def random_scenes(chance):
    def random_object():
        x, y = chance.randrange(WIDTH - 9), chance.randrange(HEIGHT - 9)
        box = x, y, chance.randint(x + 5, WIDTH), chance.randint(y + 5, HEIGHT)
        return chance.choice(NAMES), box

    return [
        Scene(split, stem, tuple(random_object() for _ in range(chance.randint(least, 3))))
        for split in ("train", "val")
        for least, stem in zip((1, 0), chance.sample(STEMS, 2), strict=True)
    ]


def documents(root):
    return sorted(path for path in root.rglob("*") if path.is_file() and path.suffix != ".jpg")


def save_another_way(root, chance):
    encoding, line_end = chance.choice(ENCODINGS), chance.choice(["\n", "\r\n", "\r"])
    separator, is_upper = chance.choice(",;\t"), chance.random() < 0.3
    for path in documents(root):
        text = path.read_text("utf-8")
        if path.suffix == ".json":
            options = {"indent": chance.choice([None, 2]), "sort_keys": chance.random() < 0.5}
            text = json.dumps(json.loads(text), ensure_ascii=chance.random() < 0.5, **options)
        elif path.suffix == ".csv":
            text = text.replace(",", separator)
        text = chance.choice([text, text.rstrip(), text + "\n\n"]).replace("\n", line_end)
        put(path, text.encode(encoding))
        if is_upper:
            path.rename(path.with_suffix(path.suffix.upper()))
    suffix, form = chance.choice([".jpg", ".JPG", ".jpeg"]), chance.choice(["NFC", "NFD"])
    for path in sorted(root.rglob("*.jpg")):
        path.rename(path.with_name(unicodedata.normalize(form, path.stem) + suffix))
    for name in chance.sample(
        [".DS_Store", "__MACOSX/._a.xml", "README.txt", "images/Thumbs.db"], 2
    ):
        put(root / name, b"\0\5\26\7")


@pytest.mark.parametrize("format", WRITERS)
@pytest.mark.parametrize("seed", range(8))
def test_a_dataset_reads_the_same_however_it_is_saved(tmp_path, monkeypatch, format, seed):
    chance = random.Random(f"{format} {seed}")
    scenes, root = random_scenes(chance), tmp_path / "top" / chance.choice(WRAPPERS)
    save_another_way(write_dataset(root, format, scenes=scenes), chance)
    (tmp_path / "link").symlink_to(root)
    monkeypatch.chdir(root)
    sources = [root, tmp_path / "top", tmp_path / "link", ".", "images/..", f"../{root.name}/"]
    dataset = open_dataset(chance.choice(sources))
    read = {(s.split, s.name.rpartition("/")[2], s.objects) for s in scenes_of(dataset)}
    assert read == {(s.split, s.name, s.objects) for s in scenes}
    assert (dataset.format, len(dataset.examples)) == (format, len(scenes))
    assert all("read as Windows-1252" in problem for problem in dataset.problems)


def with_a_wrong_value(value, chance):
    if not value or not isinstance(value, dict | list) or chance.random() < 0.1:
        return chance.choice(VALUES)
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value[key] = with_a_wrong_value(value[key], chance)
    return value


def damaged(content, chance):
    start, kind = chance.randrange(len(content) + 1), chance.randrange(6)
    if kind == 0:
        return content[:start]
    if kind == 1:
        return content[:start] + chance.randbytes(3) + content[start + 3 :]
    if kind == 2:
        return content[:start] + content[chance.randrange(len(content) + 1) :]
    if content.startswith((b"{", b"[")) and kind > 3:
        return json.dumps(with_a_wrong_value(json.loads(content), chance)).encode()
    word = chance.choice([*re.finditer(rb"[\w.]+|$", content)])
    return content[: word.start()] + chance.choice(JUNK) + content[word.end() :]


def check_damage(root, chance):
    path = chance.choice(documents(root))
    content = path.read_bytes()
    put(path, damaged(content, chance))
    with suppress(InputError):
        dataset = open_dataset(root)
        assert len({example.name for example in dataset.examples}) == len(dataset.examples)
        for objects in (example.objects for example in dataset.examples if example.objects):
            assert np.isfinite(objects.boxes).all()
            assert (objects.boxes[:, 2:] > objects.boxes[:, :2]).all() and (
                objects.boxes >= 0
            ).all()
            assert set(objects.labels) <= set(range(len(dataset.classes)))
        used = {example.image for example in dataset.examples}
        places = " ".join(place for group in dataset.problem_groups for place in group.places)
        assert all(image in used or image.name in places for image in root.rglob("*.jpg"))
    put(path, content)


@pytest.mark.parametrize("format", WRITERS)
def test_damage_gives_a_sound_dataset_with_its_losses_listed_or_a_refusal(tmp_path, format):
    write_dataset(tmp_path, format)
    for seed in range(60):
        check_damage(tmp_path, random.Random(seed))
