import json
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from spp_jax import InputError
from spp_jax.data import open_dataset, read_image
from spp_jax.data.formats.demo import digits_of
from tests.samples import class_folders, tinted


def test_validation_is_stratified_repeatable_and_disjoint(tmp_path):
    class_folders(tmp_path, 20, ["red", "green"])
    class_folders(tmp_path, 1, ["blue"])
    (tmp_path / "__MACOSX" / "red").mkdir(parents=True)
    dataset = open_dataset(tmp_path)
    training, validation = ({e.name for e in part} for part in dataset.training_and_validation())
    assert dataset.classes == ("blue", "green", "red")
    assert sorted(name.split("/")[0] for name in validation) == ["green", "green", "red", "red"]
    assert len(training | validation) == 41 == len(training) + len(validation)
    assert {example.name for example in open_dataset(tmp_path).split("val")} == validation
    assert "class 'blue' has a single image" in dataset.problems


def test_a_class_missing_from_a_split_shifts_no_label(tmp_path):
    class_folders(tmp_path / "Train", 2)
    class_folders(tmp_path / "test", 2, ["red"])
    dataset = open_dataset(tmp_path)
    assert {dataset.classes[example.label] for example in dataset.for_evaluation()} == {"red"}
    assert all("test" not in e.name for part in dataset.training_and_validation() for e in part)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "LOC_val_solution.csv",
            "ImageId,PredictionString\nval_2,blue 1 2 3 4\nval_1,red 1 2 3 4\n",
        ),
        ("imagenet_2012_validation_synset_labels.txt", "red\r\nblue\r\n"),
        ("val.txt", "val_1.JPEG 2\nval_2.JPEG 0\n"),
        ("ILSVRC2012_validation_ground_truth.txt", "1\n3\n"),
    ],
)
def test_imagenet_s_flat_validation_folder(tmp_path, name, text):
    class_folders(tmp_path / "train", 1)
    (tmp_path / "val").mkdir()
    for stem in ("val_1", "val_2"):
        Image.fromarray(tinted("red", 0)).save(tmp_path / "val" / f"{stem}.JPEG")
    (tmp_path / name).write_text(text)
    synsets = np.array(
        [(1, "red"), (2, "green"), (3, "blue")], [("ILSVRC2012_ID", "O"), ("WNID", "O")]
    )
    savemat(tmp_path / "meta.mat", {"synsets": synsets})
    labels = {example.name: example.label for example in open_dataset(tmp_path).split("val")}
    assert labels == {"val/val_1.JPEG": 2, "val/val_2.JPEG": 0}


def test_what_is_not_a_dataset_is_named(tmp_path):
    for source, message in ((tmp_path / "absent", "no such"), (tmp_path, "no dataset found")):
        with pytest.raises(InputError, match=message):
            open_dataset(source)
    with pytest.raises(InputError, match="this needs boxes"):
        open_dataset(class_folders(tmp_path, 1), "detection")


def test_the_demo_keeps_its_digits_apart_and_is_repeatable():
    assert not set(digits_of("train")) & set(digits_of("val"))
    first, second = (read_image(open_dataset("demo").examples[5].image) for _ in range(2))
    assert (first == second).all()


# In a process of its own, because importing TFDS changes global state.
_TFDS_SCRIPT = """
    import gc, io, json, sys, numpy as np, tensorflow_datasets as tfds
    from PIL import Image
    from spp_jax.data import open_dataset, read_image
    from spp_jax.data.images.augmentation import Cropping
    from spp_jax.data.streaming.loader import Loader
    from spp_jax.data.images.decoding import image_name
    from spp_jax.detect.paper.proposal_files import image_key
    tfds.core.utils.gcs_utils._is_gcs_disabled = True
    F = tfds.features

    def pixels(value):  # Encoded here, because TFDS would ask TensorFlow to do it.
        Image.new("RGB", (50, 40), (value,) * 3).save(file := io.BytesIO(), "PNG")
        return file.getvalue()

    def build(title, features, make, splits=("train", "validation")):
        class Small(tfds.core.GeneratorBasedBuilder):
            name = title
            VERSION = tfds.core.Version("1.0.0")
            _info = lambda self: tfds.core.DatasetInfo(
                builder=self, features=F.FeaturesDict({"image": F.Image(), **features})
            )
            _generate_examples = lambda self, split: ((i, make(i, split)) for i in range(4))
            _split_generators = lambda self, _: {
                split: self._generate_examples(split) for split in splits
            }

        Small(data_dir=sys.argv[1], file_format="array_record").download_and_prepare()

    label = F.ClassLabel(names=["dark", "light"])
    shade = lambda i, _: {"image": pixels(200 * (i % 2)), "label": i % 2}
    build("shades", {"label": label}, shade)
    flags = {"is_difficult": np.bool_, "is_crowd": np.bool_}
    objects = F.Sequence({"bbox": F.BBoxFeature(), "label": label, **flags})
    box = {"bbox": F.BBox(11 / 40, 6 / 50, 30 / 40, 45 / 50), "label": 1}
    box |= {"is_difficult": False, "is_crowd": True}
    scene = lambda i, split: {
        "image": pixels(0), "image/filename": f"00{i}.jpg", "objects": [box] * (split != "test")
    }
    features = {"objects": objects, "image/filename": F.Text()}
    build("voc_like", features, scene, ("train", "validation", "test"))

    shades, voc = open_dataset("tfds:shades"), open_dataset("tfds:voc_like")
    (batch,) = Loader(shades.split("val"), Cropping(16, 18), 4).batches(16)
    found = voc.for_fitting("trainval")[7].objects
    held = gc.get_referents(shades.examples[0].image.fetch)
    for _ in range(2):
        held += gc.get_referents(*(x for x in held if type(x).__name__ in ("tuple", "cell")))
    print(json.dumps({
        "holds_a_record": any(isinstance(x, dict) and "image" in x for x in held),
        "proposal_keys": sorted(image_key(image_name(e.image)) for e in voc.for_fitting()),
        "scored": {e.image.name.split("/")[1] for e in voc.for_evaluation()}.pop(),
        "crowd": found.crowd.tolist(),
        "classes": shades.classes,
        "rows": sorted(zip(batch.labels.tolist(), batch.images[:, 0, 0, 0].tolist())),
        "objects": [found.boxes.tolist(), found.labels.tolist(), found.difficult.tolist()],
        "tensorflow": "tensorflow" in sys.modules,
    }))
"""


def test_tfds_array_records_are_read_without_tensorflow(tmp_path):
    (script := tmp_path / "script.py").write_text(textwrap.dedent(_TFDS_SCRIPT))
    command = [sys.executable, script, tmp_path]
    output = subprocess.check_output(command, env=os.environ | {"TFDS_DATA_DIR": str(tmp_path)})
    assert json.loads(output.splitlines()[-1]) == {
        "holds_a_record": False,
        "proposal_keys": ["000", "001", "002", "003"],
        "scored": "validation",
        "crowd": [True],
        "classes": ["dark", "light"],
        "rows": [[0, 0], [0, 0], [1, 200], [1, 200]],
        "objects": [[[5, 10, 45, 30]], [1], [True]],
        "tensorflow": False,
    }


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    with pytest.raises(InputError, match=r'pip install "\.\[tfds\]"'):
        open_dataset("tfds:imagenette")
