"""Record timm's logits for the tests' copies of EfficientNet-Lite, which it must load strictly.

python -m tests.models.timm_layout runs/lite
.venv-peers/bin/python -m experiments.references.lite runs/lite tests/fixtures/pytorch/lite.npz
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import timm
import torch
from safetensors.torch import load_file

_SETTINGS = ("mean", "std", "input_size", "interpolation")


def logits_of(folder: Path) -> dict[str, np.ndarray]:
    model = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
    model.load_state_dict(load_file(folder / "model.safetensors"), strict=True)
    # The folder's config must say what timm knows of the real repository.
    published = timm.get_pretrained_cfg(f"tf_efficientnet_{folder.name}.in1k").to_dict()
    stated = timm.data.resolve_model_data_config(model)
    if differing := [key for key in _SETTINGS if not np.array_equal(stated[key], published[key])]:
        raise SystemExit(f"{folder} differs from timm's own config in {differing}")
    logits = {}
    with np.load(folder / "images.npz") as images, torch.no_grad():
        for name, image in images.items():
            pixels = torch.tensor((image / 255 - stated["mean"]) / stated["std"]).float()
            logits[f"{folder.name}-{name}"] = model(pixels.permute(2, 0, 1)[None])[0].numpy()
    return logits


if __name__ == "__main__":
    folders, out = map(Path, sys.argv[1:])
    recorded = logits_of(folders / "lite0") | logits_of(folders / "lite2")
    np.savez(out, allow_pickle=False, **recorded)
