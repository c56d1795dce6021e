"""Tables that give an image several classes, and those that only look as if they did."""

import json

import pytest

from spp_jax import InputError
from spp_jax.data import open_dataset
from spp_jax.data.assembly.label_sets import Labelling
from spp_jax.data.dataset import presence_signs
from spp_jax.data.sources import open_labelled
from tests.data.layouts import put, put_images
from tests.samples import voc_object, voc_xml

SURE = Labelling(must_be_sure=True)
PETS = {"a": ["cat", "top"], "b": ["dog", "top"], "c": ["cat"]}


def table(root, text):
    put(put_images(root, "a.jpg", "b.jpg", "c.jpg") / "labels.csv", text)
    return root


def column(root, heading, cells):
    put_images(root, *(f"{n}.jpg" for n in range(len(cells))))
    rows = (f'{n}.jpg,"{cell}"' for n, cell in enumerate(cells))
    put(root / "labels.csv", "\n".join([f"file,{heading}", *rows]))
    return root


def names(dataset):
    return {e.name: [dataset.classes[k] for k in e.shown] for e in dataset.examples}


@pytest.mark.parametrize(
    "text",
    [
        "fname,labels\na.jpg,cat top\nb.jpg,top  dog\nc.jpg,cat",
        "file,label\na.jpg,cat; top;\nb.jpg,dog;top\nc.jpg,cat",
        "file;genres\na.jpg;cat|top\nb.jpg;dog|top\nc.jpg;cat",
        'file,tags\na.jpg,"cat, top"\nb.jpg,"dog,top"\nc.jpg,cat',
        'file,label\na.jpg,"[\'cat\', \'top\']"\nb.jpg,"[dog, top]"\nc.jpg,"[""c\\u0061t""]"',
        "file,label\na.jpg,cat\nb.jpg,top\nc.jpg,cat\na.jpg,top\nb.jpg,dog\n./b.jpg,top",
        "filename, cat, dog, top\na.jpg, 1, 0, 1\nb.jpg, 0, 1, 1\nc.jpg, 1, 0, 0",
        "file,cat,dog,top\na.jpg,TRUE,,1.0\nb.jpg,FALSE,yes,1.0\nc.jpg,TRUE,,0.0",
        "Id,Kind,cat,dog,top\na,[cat top],1,0,1\nb,[dog top],0,1,1\nc,[cat],1,0,0",
    ],
    ids=range(9),
)
def test_the_usual_layouts(tmp_path, text):
    dataset = open_labelled(table(tmp_path, text), "classification", SURE)
    assert (dataset.task, names(dataset)) == ("multi-label", PETS)
    assert "not read" not in str(dataset.problems)


@pytest.mark.parametrize(
    ("heading", "cells", "divided"),
    [
        ("labels", 2 * ["sea lion", "sea otter"], ("lion", "otter", "sea")),
        ("label", ["hot", "dog", "hot dog"], ("dog", "hot")),
    ],
)
def test_spaces_in_doubt_are_refused_until_a_flag_says(spp, tmp_path, heading, cells, divided):
    data = column(tmp_path / "data", heading, cells)
    status, _, error = spp("fit-classifier", "--data", data, "--out", tmp_path / "model")
    assert status == 2 and "--label-separator space" in error and "labels.csv" in error
    assert "--label-separator space" in spp("inspect", data)[1]
    assert open_dataset(data, label_separator="space").classes == divided
    for whole in (open_dataset(data, label_separator="none"), open_dataset(data, "classification")):
        assert (whole.task, set(whole.classes)) == ("classification", set(cells))


def test_names_of_several_words_stay_whole(tmp_path):
    cells = 2 * ["golden retriever", "labrador retriever", "pug", "tench, Tinca tinca"]
    dataset = open_labelled(column(tmp_path / "one", "breed", cells), "classification", SURE)
    assert (dataset.task, set(dataset.classes)) == ("classification", set(cells))
    assert not dataset.problems
    rows = "file,labels\na.jpg,sea lion\na.jpg,sea otter\nb.jpg,sea\xa0lion\nc.jpg,sea"
    dataset = open_labelled(table(tmp_path / "rows", rows), "classification", SURE)
    assert names(dataset) == {"a": ["sea lion", "sea otter"], "b": ["sea lion"], "c": ["sea"]}


def test_a_slash_divides_only_classes_that_also_stand_alone(tmp_path):
    data = column(tmp_path / "lists", "tags", ["sea lion/seal", "sea lion", "seal"])
    assert open_labelled(data, "classification", SURE).classes == ("sea lion", "seal")
    data = column(tmp_path / "doubt", "label", ["sea lion/seal", "sea lion", "seal"])
    with pytest.raises(InputError, match="--label-separator / divides it"):
        open_labelled(data, "classification", SURE)
    data = column(tmp_path / "names", "labels", ["tv/monitor", "tv/radio", "cat"])
    dataset = open_labelled(data, "classification", SURE)
    assert (len(dataset.classes), dataset.problems) == (3, ())


def test_a_separator_that_misses_the_lists_is_refused(tmp_path):
    data = column(tmp_path / "lists", "tags", ["cat;dog", "cat"])
    with pytest.raises(InputError, match="--label-separator , divides no cell, and 'cat;dog'"):
        open_dataset(data, label_separator=",")
    data = column(tmp_path / "words", "tags", ["hot dog", "hot", "dog"])
    assert open_dataset(data, label_separator=",").classes == ("dog", "hot", "hot dog")


def test_lists_with_no_quotes_and_tables_with_no_class_are_explained(tmp_path):
    data = table(tmp_path / "bare", "file,tags\na.jpg,cat,top\nb.jpg,dog\nc.jpg,cat")
    assert "put the whole list in quotes" in str(open_dataset(data).problems)
    with pytest.raises(InputError, match=r"labels\.csv: it annotates no image"):
        open_dataset(column(tmp_path / "empty", "tags", ["", ""]) / "labels.csv")


def test_a_model_s_runners_up_are_not_read_as_classes(tmp_path):
    rows = "a.jpg,1,'-ve,.9,yes\na.jpg,2,dog,.1,no\nb.jpg,2,dog,.4,no\nc.jpg,,dog,,"
    one = open_dataset(table(tmp_path / "one", f"file,rank,label,score,unfamiliar\n{rows}"))
    assert (one.task, names(one)) == ("classification", {"a": ["-ve"], "b": ["dog"], "c": ["dog"]})
    text = f"File,Rank,Label,Score,Present\n{rows}\nc.jpg,2,cat,.1,maybe"
    several = open_dataset(table(tmp_path / "several", text))
    assert (several.task, names(several)) == ("multi-label", {"a": ["-ve"], "b": [], "c": ["dog"]})
    assert ["neither yes nor no" in each for each in several.problems] == [True, False]


def test_a_model_s_classes_show_how_cells_are_divided(tmp_path):
    labelling = Labelling("several", known=("sea lion", "sea", "seal"))
    data = column(tmp_path, "labels", ["sea lion/seal", "sea lion", "seal"])
    assert open_labelled(data, "multi-label", labelling).classes == ("sea lion", "seal")


def test_a_few_images_with_two_rows_are_slips(tmp_path):
    data = column(tmp_path, "label", 15 * ["cat", "dog"])
    put(data / "labels.csv", (data / "labels.csv").read_text() + "\n0.jpg,dog")
    dataset = open_dataset(data)
    assert (dataset.task, len(dataset.examples)) == ("classification", 29)
    assert "--labels several" in dataset.problems[0]
    assert names(open_dataset(data, "multi-label"))["0"] == ["cat", "dog"]


def test_images_of_no_class_and_withheld_labels(spp, tmp_path):
    put_images(tmp_path, *(f"{name}.jpg" for name in "abcd"))
    put(tmp_path / "train.csv", "file,tags\na.jpg,cat;dog\nb.jpg,dog\nc.jpg,\nTotal,")
    put(tmp_path / "test.csv", "file,tags\nd.jpg,")
    report = json.loads(spp("inspect", tmp_path, "--json", "--draw", tmp_path / "drawn")[1])
    assert (report["task"], report["classes"]) == ("multi-label", {"cat": 1, "dog": 2})
    assert report["labels_per_image"] == {"0": 1, "1": 1, "2": 1}
    assert "(row 4): a row with an empty cell" in report["problems"][0]
    assert len(list((tmp_path / "drawn").iterdir())) == 3


def test_cells_that_are_no_classes_are_not_read_as_such(tmp_path):
    with pytest.raises(InputError, match="a column of its own"):
        open_dataset(column(tmp_path / "vectors", "labels", ["[0, 1, 1]", "[1, 0, 0]"]))
    put_images(data := tmp_path / "marks", *(f"{n}.jpg" for n in range(11)))
    rows = (f"{n}.jpg,1,{n % 2 if n < 10 else -1}" for n in range(11))
    put(data / "labels.csv", "\n".join(["file,cat,dog", *rows]))
    dataset = open_dataset(data)
    assert len(dataset.examples) == 10 and "'-1' under 'dog'" in str(dataset.problems)


def test_boxes_give_their_classes_and_difficult_ones_count_neither_way(tmp_path):
    hard = voc_object("dog", extra="<difficult>1</difficult>")
    for name, objects in {"a": [voc_object(), voc_object(), hard], "b": []}.items():
        put(tmp_path / f"{name}.jpg", size=(128, 96))
        put(tmp_path / f"{name}.xml", voc_xml(*objects))
    dataset = open_labelled(tmp_path, "classification", SURE)
    assert names(dataset) == {"a": ["cat"], "b": []}
    assert presence_signs(dataset.examples, 2).tolist() == [[1, 0], [-1, -1]]
    with pytest.raises(InputError, match="is for a CSV"):
        open_dataset(tmp_path, label_separator=";")


def test_tags_beside_class_folders_are_not_taken_for_the_classes(tmp_path):
    put_images(tmp_path, "cat/a.jpg", "dog/b.jpg")
    put(tmp_path / "notes.csv", "file,tags\ncat/a.jpg,dark;blurred\ndog/b.jpg,dark;wet")
    with pytest.raises(InputError, match="--format csv or --format folders"):
        open_labelled(tmp_path, "classification", SURE)
    assert open_dataset(tmp_path, "multi-label").classes == ("blurred", "dark", "wet")
