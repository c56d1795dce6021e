"""What a model's name or path stands for."""

from __future__ import annotations

import os
import re
from pathlib import Path

from spp_jax.atomic import surviving_folder
from spp_jax.errors import InputError
from spp_jax.models.names import HUB_PREFIX, LITE0, LITE2, ON_THE_HUB, SHIPPED, SPPNET_VOC
from spp_jax.models.pretrained.converting import read_from_hub, read_local
from spp_jax.models.pretrained.hub import NotDownloadedError
from spp_jax.models.pretrained.lite import read_installed
from spp_jax.models.pretrained.repository import CONFIG, is_repository
from spp_jax.models.pretrained.shipped import read_shipped, shipped_file
from spp_jax.models.storage.bundle import DESCRIPTION, Bundle, read_bundle
from spp_jax.progress import warn_once

# These have always come before a folder. Any other name was once only a path, and a program that
# saved a model under it must go on finding that model.
_BEFORE_SAVED_MODELS = (LITE0, LITE2, SPPNET_VOC)
_LIKE_A_REPOSITORY = re.compile(
    r"(?:https://huggingface\.co/|hf[-_]hub:)?(\w[\w.-]*/\w[\w.-]*)/?", re.ASCII
)


def _saved_model(path: Path) -> Path | None:
    """The folder itself, or the model of a training run."""
    if (surviving_folder(path.resolve()) / DESCRIPTION).exists():
        return path
    return path / "model" if surviving_folder(path / "model").is_dir() else None


def _read_repository(name: str) -> Bundle:
    try:
        return read_from_hub(name)
    except NotDownloadedError as error:
        advice = "or in any folder, and give its path in place of the name"
        raise InputError(f"{error}, {advice}") from error


def _read_named(name: str) -> Bundle:
    if name in SHIPPED:
        return read_shipped(shipped_file(name))
    return read_installed(name) or _read_repository(ON_THE_HUB[name])


def _means_the_folder(name: str) -> bool:
    """A short name may be a folder's too. Whichever is passed over is pointed out."""
    saved = _saved_model(Path(name))
    is_saved = saved is not None and (surviving_folder(saved) / DESCRIPTION).is_file()
    if is_saved and name not in _BEFORE_SAVED_MODELS:
        other = f"write {ON_THE_HUB[name]}" if name in ON_THE_HUB else "rename the folder"
        warn_once(f"{name} means your saved model ./{name} here; for the pretrained one, {other}")
        return True
    if is_saved or is_repository(Path(name)):
        warn_once(f"{name} means the pretrained model; for the folder of that name, write ./{name}")
    return False


def _absent(name_or_path: str | os.PathLike[str]) -> InputError:
    names = ", ".join([*ON_THE_HUB, *SHIPPED])
    found = _LIKE_A_REPOSITORY.fullmatch(text := os.fspath(name_or_path))
    hint = found[1] if found and not Path(found[1]).parent.exists() else "OWNER/NAME"
    return InputError(
        f"{text}: no such model (the pretrained ones are {names}; for a repository of the "
        f"Hugging Face Hub, write {HUB_PREFIX}{hint})"
    )


def find_model(name_or_path: str | os.PathLike[str]) -> tuple[Path, Bundle]:
    """A model's content, and what to call it in a message. A `Path` is never taken for a name."""
    if isinstance(name := name_or_path, str):
        if name.startswith(HUB_PREFIX):
            return Path(name), _read_repository(name)
        if name in (*ON_THE_HUB, *SHIPPED) and not _means_the_folder(name):
            return Path(name), _read_named(name)
    path = Path(name_or_path).expanduser()
    if not surviving_folder(path.resolve()).exists():
        raise _absent(name_or_path)
    if path.is_file():
        if path.name in (DESCRIPTION, CONFIG):
            raise InputError(f"{path} is only a part of a model; give its folder")
        return path, read_local(path)
    if saved := _saved_model(path):
        return saved, read_bundle(saved)
    if is_repository(path):
        return path, read_local(path)
    if (path / CONFIG).is_symlink():  # The hub's cache is made of links.
        raise InputError(
            f"{path / CONFIG} is a link that leads nowhere; copy its folder with cp -L"
        )
    raise InputError(
        f"{path} is not a saved model: it has no {DESCRIPTION}. Nor has it a repository's "
        f"{CONFIG}; for a lone file of weights, give the file's path"
    )
