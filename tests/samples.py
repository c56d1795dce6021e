"""Small images, datasets and networks that tests share."""

from functools import cache
from pathlib import Path

import jax
import numpy as np
from flax import nnx
from PIL import Image
from sklearn.datasets import load_sample_image

from spp_jax.data import Example, Objects
from spp_jax.models import Network, Preprocessing, paper_network
from spp_jax.models.backbones.configs import ResNetConfig
from spp_jax.models.backbones.resnet import ResNet

FIXTURES = Path(__file__).parent / "fixtures" / "format1"
COLOURS = {"blue": (30, 60, 230), "green": (30, 220, 50), "red": (230, 40, 30)}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def random_boxes(count, width, height, seed=0):
    """With whole corners, inside the image, and never empty."""
    random = np.random.default_rng(seed)
    low = random.integers(0, [width, height], (count, 2))
    return np.concatenate([low, random.integers(low + 1, [width + 1, height + 1])], axis=1)


def photo(height=96, width=128):
    return np.asarray(Image.fromarray(load_sample_image("china.jpg")).resize((width, height)))


def tinted(name, seed, size=(48, 60)):
    return (COLOURS[name] + 25 * noise(*size, 3, seed=seed)).clip(0, 255).astype(np.uint8)


def class_folders(root, count=6, names=COLOURS):
    for number, name in enumerate(names):
        (root / name).mkdir(parents=True)
        for index in range(count):
            Image.fromarray(tinted(name, 100 * number + index)).save(root / name / f"{index}.png")
    return root


def scene(seed):
    """A blue square on the left and a green one on the right."""
    random = np.random.default_rng(seed)
    pixels, boxes = (110 + 8 * noise(96, 128, 3, seed=seed)).astype(np.uint8), []
    for left, name in ((0, "blue"), (64, "green")):
        side = random.integers(34, 50)
        x, y = left + random.integers(64 - side), random.integers(96 - side)
        pixels[y : y + side, x : x + side] = COLOURS[name]
        boxes.append((x, y, x + side, y + side))
    objects = Objects(np.array(boxes, np.float32), np.arange(2, dtype=np.int32), np.zeros(2, bool))
    return Example(f"scene{seed}", pixels, objects=objects)


def voc_object(name="cat", box=(11, 21, 50, 60), extra=""):
    corners = "".join(
        f"<{k}>{v}</{k}>" for k, v in zip(("xmin", "ymin", "xmax", "ymax"), box, strict=True)
    )
    return f"<object><name>{name}</name>{extra}<bndbox>{corners}</bndbox></object>"


def voc_xml(*objects, size=(128, 96), extra=""):
    stated = f"<size><width>{size[0]}</width><height>{size[1]}</height></size>" if size else ""
    return f"<annotation>{extra}{stated}{''.join(objects)}</annotation>"


def scene_folder(root, train=8, test=3):
    root.mkdir(parents=True)
    for example in map(scene, range(train + test)):
        Image.fromarray(example.image).save(root / f"{example.name}.png")
        one_based = example.objects.boxes + np.array([1, 1, 0, 0])
        (root / f"{example.name}.xml").write_text(voc_xml(*map(voc_object, COLOURS, one_based)))
    for split, seeds in (("train", range(train)), ("test", range(train, train + test))):
        (root / f"{split}.txt").write_text("\n".join(f"scene{seed}" for seed in seeds))
    return root


@cache
def tiny_resnet():
    backbone = ResNet(ResNetConfig((1, 1, 1, 1), (8, 8, 16, 16), 8), rngs=nnx.Rngs(0))
    return Network(backbone, preprocessing=Preprocessing(deviation=(64.0,) * 3))


@cache
def tiny_network(architecture="zf5", seed=0, levels=(2, 1), input_size=64):
    """Untrained, with biases and a mean image so that leaking padding would show."""
    network = paper_network(
        architecture,
        list(COLOURS),
        width=1 / 16,
        levels=levels,
        preprocessing=Preprocessing(deviation=(64.0,) * 3, input_size=input_size),
        mean_image=128 + 5 * noise(8, 8, 3),
        init="he",
        seed=seed,
    )
    return jax.tree.map(lambda leaf: leaf + 0.1 if leaf.ndim == 1 else leaf, network)
