"""Opening a model of any kind."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from spp_jax.atomic import surviving_folder
from spp_jax.errors import InputError
from spp_jax.models.backbone import Backbone
from spp_jax.models.bundle import DESCRIPTION, Bundle, read_bundle
from spp_jax.models.efficientnet import VARIANTS
from spp_jax.models.names import SPPNET_VOC
from spp_jax.models.network import Network
from spp_jax.models.pretrained import load_pretrained
from spp_jax.models.restoring import restore_network
from spp_jax.models.shipped import read_shipped, shipped_file


def _restore(bundle: Bundle, backbone: Backbone | None) -> Any:
    kind = bundle.description["kind"]
    if kind not in ("network", "classifier", "detector"):
        raise InputError(f"it is a {kind}, not a model; a run's model is in its model folder")
    network = restore_network(bundle, backbone)
    # Imported late, so that each kind pays only for its own dependencies.
    if kind == "classifier":
        from spp_jax.classify.transfer.classifier import restore_classifier

        return restore_classifier(bundle, network)
    if kind == "detector" and bundle.description.get("learned"):
        from spp_jax.detect.learned.detector import restore_learned

        return restore_learned(bundle, network)
    if kind == "detector":
        from spp_jax.detect.detector import restore_detector

        return restore_detector(bundle, network)
    return network


def load_model(name_or_path: str | os.PathLike[str], *, backbone: Backbone | None = None) -> Any:
    if isinstance(name_or_path, str) and name_or_path in VARIANTS:
        return load_pretrained(name_or_path)
    if isinstance(name_or_path, str) and name_or_path == SPPNET_VOC:
        return _restore(read_shipped(shipped_file(SPPNET_VOC)), None)
    path = Path(name_or_path).expanduser()
    if not surviving_folder(path.resolve()).exists():
        pretrained = ", ".join([*VARIANTS, SPPNET_VOC])
        raise InputError(f"{path}: no such model (the pretrained ones are {pretrained})")
    if not (path / DESCRIPTION).exists() and surviving_folder(path / "model").is_dir():
        path /= "model"  # The folder of a training run.
    bundle = read_bundle(path)
    try:
        return _restore(bundle, backbone)
    except InputError as error:
        raise InputError(f"{path} cannot be opened: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path / DESCRIPTION} is damaged: {error!r}") from error


def load_network(name_or_path: Any) -> Network:
    """A network, or the one under a classifier or a detector."""
    model = load_model(name_or_path)
    return model if isinstance(model, Network) else model.network
