"""Record what timm, transformers and torchvision compute, for the tests of our networks.

.venv-peers/bin/python -m experiments.references.networks tests/fixtures/pytorch/networks.npz

The hub's networks have their real weights. The others are small, and have seeded ones.
"""

from __future__ import annotations

import json
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import timm
import torch
import torchvision
import transformers
from safetensors.numpy import load_file, save_file
from torch import Tensor, nn

from experiments.references.seeded import seeded_image, seeded_state

# A square and an oblong.
_REAL_SIZES, _SMALL_SIZES = ((224, 224), (150, 233)), ((70, 70), (67, 130))
# At 224 the adaptive pool changes nothing. At the oblong it grows one side and shrinks the other.
_FC_SIZES = ((224, 224), (100, 330))
_CLASSES, _NARROWING = 7, 16
# Every so many channels of a large map are kept.
_THINNING = {"facebook/dinov2-small": 24, "facebook/detr-resnet-50": 32}

Outputs = Mapping[str, Tensor]


class Case(NamedTuple):
    name: str
    # From normalised images to outputs, under our names and with channels last.
    run: Callable[[Tensor], Outputs]
    # For the test to rebuild the weights from.
    facts: dict[str, object]


def _logits(model: nn.Module) -> Callable[[Tensor], Outputs]:
    return lambda x: {"logits": getattr(y := model(x), "logits", y)}


def _tokens(model: nn.Module) -> Callable[[Tensor], Outputs]:
    def run(x: Tensor) -> Outputs:
        tokens = model(x).last_hidden_state
        cells = tokens[:, 1:].unflatten(1, (x.shape[2] // 14, -1))
        return {"class_token": tokens[:, 0], "stride14": cells}

    return run


def _detr_map(model: nn.Module) -> Callable[[Tensor], Outputs]:
    def run(x: Tensor) -> Outputs:
        cells, _ = model.model.backbone(x, torch.ones_like(x[:, 0]))[-1]
        return {"stride32": cells.permute(0, 2, 3, 1)}

    return run


def real_cases() -> Iterator[Case]:
    for name in ("timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k"):
        model = timm.create_model(f"hf-hub:{name}", pretrained=True).eval()
        yield Case(name, _logits(model), {"sizes": _REAL_SIZES})
    for name, kind, outputs in (
        ("microsoft/resnet-50", transformers.AutoModelForImageClassification, _logits),
        ("facebook/dinov2-small", transformers.AutoModel, _tokens),
        ("facebook/detr-resnet-50", transformers.AutoModelForObjectDetection, _detr_map),
    ):
        facts = {"sizes": _REAL_SIZES, "thinning": _THINNING.get(name, 1)}
        yield Case(name, outputs(kind.from_pretrained(name).eval()), facts)


def seeded(
    name: str, model: nn.Module, sizes: object = _SMALL_SIZES, config: object = None
) -> Case:
    """In the naming of the model's `state_dict`."""
    shapes = {key: tuple(tensor.shape) for key, tensor in model.state_dict().items()}
    model.eval().load_state_dict({k: torch.tensor(v) for k, v in seeded_state(shapes).items()})
    outputs = _tokens if isinstance(model, transformers.Dinov2Model) else _logits
    return Case(name, outputs(model), {"sizes": sizes, "shapes": shapes, "config": config or {}})


def _saved(name: str, model: transformers.PreTrainedModel) -> Case:
    """In the naming of the files that transformers writes, which is not always its modules'."""
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        file = Path(folder, "model.safetensors")
        shapes = {key: array.shape for key, array in load_file(file).items()}
        save_file(seeded_state(shapes), file, {"format": "pt"})
        model = type(model).from_pretrained(folder).eval()
        config = json.loads(Path(folder, "config.json").read_text())
    outputs = _tokens if isinstance(model, transformers.Dinov2Model) else _logits
    return Case(name, outputs(model), {"sizes": _SMALL_SIZES, "shapes": shapes, "config": config})


def _narrowed(build: Callable[..., nn.Module]) -> nn.Module:
    """torchvision's own class, with fewer channels in every layer."""
    with torch.device("meta"):
        model = build(num_classes=_CLASSES * _NARROWING)
    for layers in (model.features, model.classifier):
        for index, old in enumerate(layers):
            if isinstance(old, nn.Conv2d):
                sides = max(3, old.in_channels // _NARROWING), old.out_channels // _NARROWING
                layers[index] = nn.Conv2d(*sides, old.kernel_size, old.stride, old.padding)
            elif isinstance(old, nn.Linear):
                layers[index] = nn.Linear(*(x // _NARROWING for x in old.weight.shape[::-1]))
    return model


def seeded_cases() -> Iterator[Case]:
    models = torchvision.models
    shallow = models.ResNet(models.resnet.Bottleneck, [1, 2, 1, 1], _CLASSES)
    yield seeded("torchvision resnet", shallow)
    yield seeded("torchvision alexnet", _narrowed(models.alexnet), _FC_SIZES)
    yield seeded("torchvision vgg16", _narrowed(models.vgg16), _FC_SIZES)
    narrow = timm.models.ResNet(
        timm.models.resnet.BasicBlock, (1, 1, 1, 1), _CLASSES, channels=(8, 16, 24, 32)
    )
    yield seeded("timm resnet", narrow)
    basic = transformers.ResNetConfig(
        embedding_size=8,
        hidden_sizes=[8, 16, 24, 32],
        depths=[1, 1, 2, 1],
        layer_type="basic",
        num_labels=_CLASSES,
    )
    yield _saved("transformers resnet", transformers.ResNetForImageClassification(basic))
    tiny = {"hidden_size": 24, "num_hidden_layers": 3, "num_attention_heads": 3, "image_size": 84}
    classifier = transformers.Dinov2Config(**tiny, num_labels=_CLASSES)
    yield _saved("dinov2 classifier", transformers.Dinov2ForImageClassification(classifier))
    giant = transformers.Dinov2Config(**tiny, use_swiglu_ffn=True)
    yield _saved("dinov2 swiglu", transformers.Dinov2Model(giant))
    yield seeded("dinov2 swiglu state", transformers.Dinov2Model(giant), config=giant.to_dict())


@torch.no_grad()
def record(case: Case) -> dict[str, np.ndarray]:
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    arrays = {case.name: np.frombuffer(json.dumps(case.facts).encode(), np.uint8)}
    for index, size in enumerate(np.array(case.facts["sizes"]).tolist()):
        image = (torch.tensor(seeded_image(*size)) / 255 - mean) / deviation
        for name, output in case.run(image.permute(2, 0, 1)[None]).items():
            step = case.facts.get("thinning", 1) if output.ndim == 4 else 1
            arrays[f"{case.name}:{index}:{name}"] = output[0, ..., ::step].numpy()
    return arrays


if __name__ == "__main__":
    each = (record(case) for cases in (seeded_cases(), real_cases()) for case in cases)
    np.savez_compressed(
        sys.argv[1], allow_pickle=False, **{k: v for x in each for k, v in x.items()}
    )
