import csv
import gc
import json
import os
import sys
import weakref
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from spp_jax.data import open_dataset, read_image
from spp_jax.data.images.video import read_frames
from spp_jax.data.predictions import Prediction
from spp_jax.detect.streams import detect_in_files
from spp_jax.viz.marks import is_drawing
from tests.clips import SquareFinder, square, white_box, write_clip


def put_image(name, pixels=None):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(square() if pixels is None else pixels).save(name)
    return Path(name)


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


def rows(name):
    with Path(name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def contents():
    return {path.as_posix(): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def detect(spp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spp_jax.cli.detecting.open_models", lambda *_, **__: [SquareFinder()])
    # One class has a letter that only some machines have a font for.
    monkeypatch.setattr("spp_jax.viz.fonts.warn_once", lambda _: None)
    return lambda *arguments: spp("detect", "squares", *arguments)


@pytest.mark.parametrize(
    ("flags", "labels", "closest"),
    [
        ([], ["dog"], None),
        (["--all-labels"], ["dog", "cat"], None),
        (["--threshold", 0], ["dog", "cat"], None),
        (["--conf", 0.2], ["dog", "=鳥"], None),
        (["--conf", 0, "--all-labels"], ["dog", "cat", "=鳥"], None),
        (["--conf", 0.7, "--threshold=-9"], ["dog"], None),
        (["--conf", 0.95], [], "dog"),
        (["--classes", "cat"], [], None),
        (["--classes", "cat", "=鳥", "--all-labels"], ["cat"], None),
        (["--classes", "=鳥", "--conf", 0.5], [], "=鳥"),
    ],
)
def test_every_output_lists_the_same_objects(detect, flags, labels, closest):
    (line,) = lines(detect(put_image("a.png"), *flags, "--json", "--csv", "a.csv")[1])
    assert [each["label"] for each in line["detections"]] == labels
    assert line.get("closest", {}).get("label") == closest
    assert [row["label"].lstrip("'") for row in rows("a.csv")] == (labels or [""])
    listed = detect("a.png", *flags)[1].splitlines()[1:]
    assert [each.split()[1] for each in listed if "Closest" not in each] == labels


@pytest.mark.parametrize(
    "flags", [["--conf", 1], ["--threshold", 5], ["--conf", 1, "--threshold", 5]]
)
def test_the_advice_finds_the_closest(detect, flags):
    advice = detect(put_image("a.png"), *flags)[1].split("(try ")[1].split(")")[0]
    assert lines(detect("a.png", *advice.split(), "--json")[1])[0]["detections"]


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--conf", 25], "from 0 to 1"),
        (["--conf", "nan"], "--conf"),
        (["--every", 0], "--every"),
        (["--classes", "Dog"], "no 'Dog'; it has 'cat', 'dog'"),
        (["--save-format", "coco"], "needs --save"),
        (["--csv", "mine.txt"], "mine.txt exists"),
        (["--csv", "."], "exists"),
        (["--draw", "mine.txt"], "is a file"),
        (["--draw", "mine.png"], "mine.png exists"),
        (["--draw", "a.png"], "the input itself"),
        (["--draw", "."], "holds the images"),
    ],
)
def test_a_refusal_comes_before_any_work(detect, flags, named):
    put_image("a.png"), put_image("mine.png"), Path("mine.txt").write_bytes(b"file,label\r\n")
    before = contents()
    status, out, err = detect("a.png", *flags)
    assert (status, out, named in err, contents()) == (2, "", True, before), err


def test_a_drawing_replaces_only_an_earlier_drawing(detect):
    put_image("photos/new/a.jpg")
    other = put_image("photos/a.jpg", square(30)).read_bytes()
    for _ in range(2):
        status, _, err = detect("photos/new", "--draw", "photos")
        assert (status, "drawn as" in err and "a-2.jpg" in err) == (0, True)
    assert sorted(contents()) == ["photos/a-2.jpg", "photos/a.jpg", "photos/new/a.jpg"]
    assert Path("photos/a.jpg").read_bytes() == other


@pytest.mark.parametrize("draw", ["photos/drawn", "photos/drawn.png"])
def test_the_same_command_works_twice(detect, draw):
    put_image("photos/a.png")
    command = "photos", "--draw", draw, "--csv", "photos/a.csv"
    first, written = detect(*command), contents()
    assert (detect(*command), contents(), first[0], len(written)) == (first, written, 0, 3)


def test_photographs_in_the_skipped_folder_are_named(detect):
    put_image("photos/a.png"), put_image("photos/drawn/mine.png")
    _, out, err = detect("photos", "--draw", "photos/drawn")
    assert ("mine.png" in out, "mine.png" in err) == (False, True)


@pytest.mark.parametrize(("name", "kind"), [("x.PNG", "PNG"), ("new/x.jpeg", "JPEG")])
def test_one_image_is_drawn_to_the_file_that_is_named(detect, name, kind):
    assert detect(put_image("a.png"), "--draw", name)[::2] == (0, "")
    with Image.open(name) as drawn:
        assert (drawn.format, drawn.size) == (kind, (64, 48))
        assert np.abs(np.asarray(drawn, int) - square()).max() > 100


def test_inspect_and_plot_replace_no_photograph(spp, tmp_path):
    data = put_image(tmp_path / "data/cat/a.png").parents[1]
    put_image(data / "dog/b.png", square(30))
    assert spp("inspect", data, "--draw", tmp_path / "drawn")[0] == 0
    first, _ = sorted((tmp_path / "drawn").iterdir())
    mine = put_image(first).read_bytes()
    assert "name is taken" in spp("inspect", data, "--draw", tmp_path / "drawn")[2]
    status, _, err = spp("score", "--data", data, "--results", "absent", "--plot", first)
    assert (status, "not as spp drew it" in err, first.read_bytes()) == (2, True, mine)
    assert len(list((tmp_path / "drawn").iterdir())) == 3


def test_a_spreadsheet_gets_text_numbers_and_the_readable_images(detect):
    names = put_image("=1+1;@x,é.png"), put_image("none.png", square() // 2), "absent.png"
    assert detect(*names, "--conf", 0.1, "--csv", "a.csv")[0] == 2
    dog, bird, none = rows("a.csv")
    assert Path("a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert list(dog.values()) == [
        *(
            "'=1+1;@x,é.png",
            "dog",
            "0.9",
            "2.1972",
            "8.0",
            "8.0",
            "24.0",
            "24.0",
            "64",
            "48",
            "",
            "",
        )
    ]
    assert (bird["label"], bird["score"], none["label"]) == ("'=鳥", "-1.3863", "")
    Path("a.csv").write_bytes(Path("a.csv").read_bytes().replace(b'"', b""))  # As Excel saves it.
    assert "not as spp wrote it" in detect("none.png", "--csv", "a.csv")[2]


def test_files_are_finished_though_nobody_reads_the_text(detect, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w", encoding="utf-8") as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        assert detect(write_clip(Path("a.mp4")), "--csv", "a.csv")[0] == 0
    assert len(rows("a.csv")) == 6


def test_classify_marks_an_unfamiliar_image_and_names_a_video(spp, tmp_path, monkeypatch):
    class Doubter:
        classes = ("cat", "-dog")

        def predictions(self, images):
            return (Prediction(np.array([0.25, 0.75]), self.classes, n == 1) for n in range(2))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spp_jax.cli.classifying.open_models", lambda *_, **__: [Doubter()])
    put_image("in/a.png"), put_image("in/b.png"), Path("in/clip.MOV").touch()
    _, out, err = spp("classify", "model", "in", "--csv", "a.csv", "--json")
    assert [line.get("unfamiliar") for line in lines(out)] == [None, True]
    assert "'clip.MOV' left out, since only spp detect" in err
    assert [list(row.values())[1:] for row in rows("a.csv")][1:3] == [
        ["2", "cat", "0.25", "0", "no"],
        ["1", "'-dog", "0.75", "1", "yes"],
    ]
    text = spp("classify", "model", "in", "--top", 1)[1].splitlines()
    assert ["unlike the training images" in line for line in text] == [False, False, True, False]


def test_videos_and_photographs_come_in_order_past_a_bad_file(detect):
    put_image("in/a.png"), write_clip(Path("in/a.mp4")), write_clip(Path("in/c.mkv"), 2)
    Path("in/b.mp4").touch(), Path("in/d.mp4").touch()
    status, out, err = detect("in", "--every", 2, "--json", "--csv", "a.csv", "--draw", "out")
    assert [(Path(e["file"]).name, e.get("frame"), e.get("time")) for e in lines(out)] == [
        *(("a.mp4", n, n / 10) for n in (0, 2, 4)),
        ("a.png", None, None),
        ("c.mkv", 0, 0),
    ]
    third = lines(out)[2]
    assert (third["width"], third["height"], third["detections"][0]["box"][0]) == (64, 48, 8)
    assert [row["time"] for row in rows("a.csv")] == ["0.0", "0.2", "0.4", "", "0.0"]
    assert (status, "b.mp4" in err, "d.mp4" in err, "2 of 5 files" in err) == (2, True, True, True)
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.jpg", "a.mp4", "c.mp4"]


def test_a_drawn_video_is_what_browsers_play_with_its_times_and_colours(detect):
    times, frames = [0, 0.03, 0.5, 2], [square(2 * n, (47, 63)) for n in range(4)]
    for pixels in frames:
        pixels[36:, 44:] = (20, 200, 40)
    write_clip(Path("a.webm"), frames, times=times, codec="libvpx-vp9")
    assert [detect("a.webm", "--draw", "12:30.mp4")[::2] for _ in range(2)] == [(0, "")] * 2
    content = (path := Path("12:30.mp4")).read_bytes()
    assert content.index(b"moov") < content.index(b"mdat")
    with av.open(path.resolve()) as container:
        codec = container.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt, codec.width, codec.height) == ("h264", "yuv420p", 64, 48)
        assert container.duration > 2e6
    drawn = list(read_frames(path))
    assert [frame.time for frame in drawn] == pytest.approx(times)
    assert drawn[3].image.getpixel((56, 44)) == pytest.approx((20, 200, 40), abs=6)
    assert white_box(drawn[3].image) != white_box(frames[3])
    assert (is_drawing(path), is_drawing(Path("a.webm"))) == (True, False)


def test_a_video_that_we_did_not_draw_stays(detect):
    write_clip(Path("a.mp4"))
    mine = write_clip(Path("out/a.mp4"), 2).read_bytes()
    assert [detect("a.mp4", "--draw", name)[0] for name in ("out/a.mp4", "out")] == [2, 0]
    assert (Path("out/a.mp4").read_bytes(), Path("out/a-2.mp4").exists()) == (mine, True)


def test_without_the_extra_a_video_names_it(detect, monkeypatch):
    put_image("in/a.png"), write_clip(Path("in/b.mp4"))
    monkeypatch.setitem(sys.modules, "av", None)
    for name, expected in (("in/b.mp4", 2), ("in", 0)):
        status, _, err = detect(name)
        assert (status, "'video' extra" in err) == (expected, True)
    assert "b.mp4" in err


def test_few_frames_are_held_at_once_even_with_no_collector(tmp_path):
    clip, images, most = write_clip(tmp_path / "a.mp4", 150), [], 0
    gc.collect()
    gc.disable()
    try:
        for shot, _ in detect_in_files([SquareFinder()], [clip]):
            images.append(weakref.ref(shot.frame.image))
            most = max(most, sum(image() is not None for image in images))
        unconverted = sum(type(each) is av.VideoFrame for each in gc.get_objects())
    finally:
        gc.enable()
    assert (len(images), most < 12, unconverted < 12) == (150, True, True)


@pytest.mark.parametrize("folder", ["labels", "in/labels"])
@pytest.mark.parametrize("kind", ["yolo", "coco", "voc", "labelme"])
def test_saved_frames_and_photographs_read_back_with_their_labels(detect, kind, folder):
    put_image("in/a.png", square(30)), write_clip(Path("in/clip.mp4"))
    write_clip(Path("in/more/clip.mp4"), [square(20)])
    command = "in", "--every", 4, "--save", folder, "--save-format", kind
    status, out, err = detect(*command)
    assert status == 0, err
    dataset = open_dataset(folder)
    found = {Path(each.image).name: each for each in dataset.examples}
    lefts = {"a.png": 30, "clip-000000.jpg": 0, "clip-000004.jpg": 8, "clip-2-000000.jpg": 20}
    assert sorted(found) == sorted(lefts)
    assert Path(folder, "images/a.png").exists() == (folder == "labels")
    for name, left in lefts.items():
        objects, box = found[name].objects, [left, 8, left + 16, 24]
        assert [dataset.classes[label] for label in objects.labels] == ["dog"]
        assert objects.boxes[0].tolist() == pytest.approx(box, abs=0.01)
        assert white_box(read_image(found[name].image)) == box
    before = contents()
    status, _, err = detect(*command)
    assert (status, "--overwrite" in err, contents()) == (2, True, before)
    assert detect(*command, "--overwrite")[:2] == (0, out)


@pytest.mark.parametrize("name", ["a-000001.jpg", "b.png"])
def test_a_saved_frame_or_a_copy_never_replaces_a_photograph(detect, name):
    mine = put_image(f"labels/images/{name}", square(30)).read_bytes()
    inputs = write_clip(Path("a.mp4")), put_image("b.png")
    status, _, err = detect(*inputs, "--save", "labels", "--overwrite")
    assert (status, name in err) == (2, True)
    assert [path.read_bytes() for path in Path("labels").rglob("*.*")] == [mine]
