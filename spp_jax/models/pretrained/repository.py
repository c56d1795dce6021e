"""The layout of a model's repository on the Hugging Face Hub, and of a folder that copies one."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path

from spp_jax.errors import InputError
from spp_jax.progress import listed

CONFIG, PREPROCESSOR = "config.json", "preprocessor_config.json"
_INDEX = ".index.json"
# In the order of preference. An index lists the shards of a large model.
WEIGHTS = tuple(
    name + end for name in ("model.safetensors", "pytorch_model.bin") for end in ("", _INDEX)
)
_WEIGHT_SUFFIXES = (".safetensors", ".pth", ".pt", ".bin")


@dataclass(frozen=True)
class Repository:
    """All that a network is converted from. A config that is absent is empty."""

    files: tuple[Path, ...]
    config: dict[str, object] = field(default_factory=dict)
    preprocessor: dict[str, object] = field(default_factory=dict)


def read_config(path: Path) -> dict[str, object]:
    """Empty if there is no such file."""
    try:
        config = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON in Unicode: {error}") from error
    if not isinstance(config, dict):
        raise InputError(f"{path} must hold a JSON object")
    return config


def files_of(weights: Path) -> tuple[Path, ...]:
    """The file itself, or the shards that an index names."""
    if not weights.name.endswith(_INDEX):
        return (weights,)
    homes = read_config(weights).get("weight_map")
    if not isinstance(homes, dict) or not homes:
        raise InputError(f"{weights} has no weight_map")
    for name in homes.values():
        is_plain = isinstance(name, str) and name.isprintable() and not set(name) & set("/\\:")
        if not is_plain or not name.endswith(_WEIGHT_SUFFIXES):
            raise InputError(f"{weights} names {name!r}, which is not a shard in its own folder")
    return tuple(weights.with_name(name) for name in sorted(set(homes.values())))


def standard_weights(folder: Path) -> Path | None:
    return next((folder / name for name in WEIGHTS if (folder / name).is_file()), None)


def is_repository(folder: Path) -> bool:
    return (folder / CONFIG).is_file() or standard_weights(folder) is not None


def _only_weights(folder: Path) -> Path:
    found = sorted(path for path in folder.iterdir() if path.suffix in _WEIGHT_SUFFIXES)
    found = [path for path in found if not path.name.startswith(".")]
    if not found:
        raise InputError(f"{folder} has {CONFIG} but no weights, such as {WEIGHTS[0]}")
    if len(found) > 1:
        names = listed([path.name for path in found], most=5)
        raise InputError(
            f"{folder} has several files of weights ({names}) and no index of shards; "
            f"name the one to use {WEIGHTS[0]} or {WEIGHTS[2]}"
        )
    return found[0]


def open_repository(path: Path) -> Repository:
    """A folder, or a file of weights.

    The configs beside a file count only if it has a standard name. In a folder of downloads, they
    could be another model's.
    """
    if path.is_dir():
        folder, weights = path, standard_weights(path) or _only_weights(path)
    elif path.name in WEIGHTS:
        folder, weights = path.parent, path
    else:
        return Repository((path,))
    configs = read_config(folder / CONFIG), read_config(folder / PREPROCESSOR)
    return Repository(files_of(weights), *configs)
