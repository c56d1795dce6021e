import json

import pytest

from spp_jax import InputError
from spp_jax.data import open_dataset
from spp_jax.data.results import read_results
from tests.data.layouts import WRITERS, Scene, mentions, put, put_images, scenes_of, voc

BOX = (10, 10, 30, 40)
NAMES = {
    "Windows-1252": ("Möwe", "héron"),
    "Windows-1251": ("кошка", "Собака"),
    "GBK": ("猫", "自行车"),
    # The second bytes of these are a backslash and a bar.
    "Shift-JIS": ("表示", "ポスト"),
}


def resave(root, encoding):
    for path in root.rglob("*.*"):
        if path.suffix != ".jpg":
            put(path, path.read_text("utf-8").encode(encoding))


def class_list(root, content):
    put(put_images(root, "a.jpg") / "a.txt", "0 .5 .5 .5 .5")
    put(root / "classes.txt", content)
    return root


@pytest.mark.parametrize("format", WRITERS)
@pytest.mark.parametrize("encoding", NAMES)
def test_every_format_in_every_code_page(tmp_path, format, encoding):
    names = NAMES[encoding]
    scenes = tuple(
        Scene(split, f"{name}{split}", ((name, BOX),))
        for split in ("train", "val")
        for name in names
    )
    put_images(tmp_path, *(f"images/{s.split}/{s.name}.jpg" for s in scenes))
    WRITERS[format](tmp_path, scenes)
    resave(tmp_path, encoding)
    dataset, told = open_dataset(tmp_path), open_dataset(tmp_path, encoding=encoding)
    assert set(scenes_of(dataset)) == set(scenes_of(told)) == set(scenes)
    assert [f"read as {encoding};" in problem for problem in dataset.problems] == [True]
    assert not told.problems


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "niño|café|Größe Tür|caçador maçã|it\u2019s|bjørn blåbær|œuf|10°|ÉCLAIR|été"),
        ("cp1251", "кот|машина человек|їжак|Ёлка дом|трещина скол"),
        ("gbk", "安全帽|汽车 行人|裂纹 划痕|猫 狗|T恤 裤子"),
        ("cp932", "猫 犬|ねこ いぬ|自動車 歩行者 バス|車|キズ"),
    ],
)
def test_short_lists_are_read_rightly_or_in_stated_doubt(tmp_path, encoding, names):
    right = 0
    for text in names.split("|"):
        dataset = open_dataset(class_list(tmp_path, text.replace(" ", "\n").encode(encoding)))
        is_right = set(dataset.classes) == set(text.split())
        assert is_right or mentions(dataset, "do not settle", text.split()[0])
        right += is_right
    assert right >= names.count("|")


@pytest.mark.parametrize(
    ("name", "encoding"), [("ЛИСА", "cp1251"), ("żółw", "cp1250"), ("고양이", "euc-kr")]
)
def test_where_the_bytes_do_not_settle_it_the_flag_does(spp, tmp_path, name, encoding):
    class_list(tmp_path, name.encode(encoding))
    (problem,) = json.loads(spp("inspect", tmp_path, "--json")[1])["problems"]
    assert "do not settle" in problem and "--encoding" in problem
    report = json.loads(spp("inspect", tmp_path, "--json", "--encoding", encoding)[1])
    assert (list(report["classes"]), report["problems"]) == ([name], [])


def test_unicode_stays_unicode_whatever_is_asked(tmp_path):
    for encoding in ("utf-8", "utf-16"):
        class_list(tmp_path, "zèbre".encode(encoding))
        assert open_dataset(tmp_path, encoding="latin-1").classes == ("zèbre",)
        assert open_dataset(tmp_path, encoding="cp1252").classes == ("zèbre",)


def test_files_that_are_utf8_by_chance_follow_their_neighbours(tmp_path):
    for stem, name in (("a", "猫"), ("b", "狗")):
        put(put_images(tmp_path, f"{stem}.jpg") / f"{stem}.xml", voc((name, BOX)).encode("gbk"))
    assert open_dataset(tmp_path).classes == ("狗", "猫")


def annotated(root, *names):
    for stem, name in enumerate(names):
        xml = voc(("NAME", BOX)).encode().replace(b"NAME", name)
        put(put_images(root, f"{stem}.jpg") / f"{stem}.xml", xml)
    return root


@pytest.mark.parametrize(
    ("other", "classes"), [("猫".encode(), ("猫",)), ("狗".encode("gbk"), ("狗", "猫"))]
)
def test_one_other_file_shows_that_utf8_is_gbk(tmp_path, other, classes):
    dataset = open_dataset(annotated(tmp_path, *["猫".encode("gbk")] * 3, other))
    assert dataset.classes == classes and mentions(dataset, "0.xml", "read as GBK")


def test_what_may_be_gbk_is_noted_where_nothing_settles_it(tmp_path):
    dataset = open_dataset(annotated(tmp_path, "猫".encode("gbk")))
    assert dataset.classes == ("è",) and mentions(dataset, "'猫' in GBK", "--encoding gbk")
    for encoding, name in (("gbk", "猫"), ("utf-8", "è")):
        told = open_dataset(tmp_path, encoding=encoding)
        assert (told.classes, told.problems) == ((name,), ())


@pytest.mark.parametrize("names", ["école café", "дом", "n ñ o", "90°", "猫 狗", "ø"])
def test_ordinary_utf8_is_not_troubled(tmp_path, names):
    dataset = open_dataset(annotated(tmp_path, *names.encode().split()))
    assert (set(dataset.classes), dataset.problems) == (set(names.split()), ())


def test_a_lone_letter_settles_no_code_page(tmp_path):
    dataset = open_dataset(class_list(tmp_path, "90°\nØ10".encode("cp1252")))
    assert dataset.classes == ("90°", "Ø10") and mentions(dataset, "do not settle", "Ø", "Ш")
    assert mentions(open_dataset(class_list(tmp_path, "Ä1".encode("cp1252"))), "do not settle", "Ä")


def test_one_legacy_file_does_not_change_its_utf8_neighbours(tmp_path):
    for stem, name, encoding in (("a", "é", "utf-8"), ("b", "é", "utf-8"), ("c", "汽车", "gbk")):
        xml = '<?xml version="1.0" encoding="utf-8"?>' + voc((name, BOX))
        put(put_images(tmp_path, f"{stem}.jpg") / f"{stem}.xml", xml.encode(encoding))
    assert open_dataset(tmp_path).classes == ("é", "汽车")


@pytest.mark.parametrize(
    ("encoding", "message"),
    [
        ("klingon", "not a code page"),
        ("hex", "not a code page"),
        ("utf-8", "classes.txt: not utf-8"),
    ],
)
def test_a_wrong_encoding_is_named(tmp_path, encoding, message):
    with pytest.raises(InputError, match=message):
        open_dataset(class_list(tmp_path, "héron".encode("cp1252")), encoding=encoding)


def test_headings_split_lists_and_results(tmp_path, caplog):
    put_images(tmp_path, "tags/a.jpg", "tags/b.jpg")
    put(tmp_path / "tags/t.csv", "file;Möwe;héron\na.jpg;1;0\nb.jpg;0;1".encode("cp1252"))
    assert open_dataset(tmp_path / "tags").classes == ("Möwe", "héron")
    put(put_images(tmp_path, "set/кошка.jpg") / "set/кошка.xml", voc(("cat", BOX)))
    put(tmp_path / "set/test.txt", "кошка".encode("cp1251"))
    dataset = open_dataset(tmp_path / "set")
    file = put(tmp_path / "cat.txt", "кошка 0.9 11 11 30 40".encode("cp1251"))
    assert list(map(len, read_results(file, dataset, dataset.split("test")))) == [1]
    assert "cat.txt" in caplog.text and "Windows-1251" in caplog.text
    put(file, "кошка 0.9 11 11 30 40".encode("koi8-r"))
    assert list(map(len, read_results(file, dataset, dataset.examples, encoding="koi8-r"))) == [1]
