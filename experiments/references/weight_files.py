"""Save a few small tensors in each way that PyTorch can, for the tests of our readers.

.venv-peers/bin/python -m experiments.references.weight_files tests/fixtures/pytorch
"""

from __future__ import annotations

import argparse
import sys
from collections import OrderedDict
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file


def awkward_tensors() -> dict[str, torch.Tensor]:
    """Many are views of one storage."""
    values = torch.randn(2, 3, 4, 5, generator=torch.Generator().manual_seed(0))
    return OrderedDict(
        whole=values,
        tied=values,
        transposed=values.transpose(0, 3),
        sliced=values[1, 1:, ::2, 3:],
        repeated=values[0, 0, :1].expand(3, 5),
        channels_last=values.contiguous(memory_format=torch.channels_last),
        parameter=torch.nn.Parameter(values[1] * 2),
        scalar=values[1, 2, 3, 4],
        empty=torch.zeros(0, 3),
        half=values.half()[0].mT,
        brain=values.bfloat16()[1].mT,
        double=values.double()[0, 0],
        count=torch.tensor(7),
        mask=values[0, 0] > 0,
    )


def checkpoint_of(state: dict[str, torch.Tensor]) -> dict[str, object]:
    """As a training script leaves it."""
    layer = torch.nn.Linear(2, 2)
    torch.nn.init.ones_(layer.weight)
    optimiser = torch.optim.Adam(layer.parameters())
    layer(torch.ones(2)).sum().backward()
    optimiser.step()
    return {
        "epoch": 3,
        "args": argparse.Namespace(lr=0.1, data=Path("data"), device=torch.device("cpu")),
        "best": np.float64(0.9),
        "losses": np.ones(3),
        "optimizer": optimiser.state_dict(),
        "schedule": torch.optim.lr_scheduler.MultiStepLR(optimiser, [1, 2]).state_dict(),
        "state_dict": OrderedDict((f"module.{name}", each) for name, each in state.items()),
    }


def main(folder: Path) -> None:
    state = awkward_tensors()
    checkpoint = checkpoint_of(state)
    torch.save(state, folder / "zip.pth")
    torch.save(state, folder / "legacy.pth", _use_new_zipfile_serialization=False)
    torch.save(checkpoint, folder / "checkpoint.pth")
    torch.save(checkpoint, folder / "protocol4.pth", pickle_protocol=4)
    torch.save(torch.nn.ReLU(), folder / "module.pth")
    copies = {name: each.detach().contiguous().clone() for name, each in state.items()}
    save_file(copies, folder / "tensors.safetensors")
    expected = {name: each.float().numpy() for name, each in copies.items()}
    np.savez(folder / "tensors.npz", allow_pickle=False, **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
