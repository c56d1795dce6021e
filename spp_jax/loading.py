"""Opening a model of any kind."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from spp_jax.errors import InputError
from spp_jax.lazy import from_above

if TYPE_CHECKING:
    from spp_jax.models.backbones.base import Backbone
    from spp_jax.models.network import Network
    from spp_jax.models.storage.bundle import Bundle

# Each function imports what it needs, so that a kind of model pays only for its own dependencies.
# An exported one does without JAX.


def _read(name_or_path: str | os.PathLike[str]) -> tuple[Path, Bundle]:
    from spp_jax.models.finding import find_model

    return find_model(name_or_path)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    from spp_jax.models.storage.bundle import DESCRIPTION

    try:
        yield
    except InputError as error:
        raise InputError(f"{path} cannot be opened: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path / DESCRIPTION} is damaged: {error!r}") from error


def _on_network(bundle: Bundle, network: Network) -> Any:
    kind = bundle.description["kind"]
    if kind == "classifier":
        from spp_jax.classify.transfer.classifier import restore_classifier

        return restore_classifier(bundle, network)
    if kind == "detector" and bundle.description.get("learned"):
        from spp_jax.detect.learned.detector import restore_learned

        return restore_learned(bundle, network)
    if kind == "detector":
        from spp_jax.detect.paper.detector import restore_detector

        return restore_detector(bundle, network)
    return network


def _restore(path: Path, bundle: Bundle, backbone: Backbone | None = None) -> Any:
    from spp_jax.models.restoring import restore_network

    with _blaming(path):
        kind = bundle.description["kind"]
        if kind not in ("network", "classifier", "detector"):
            raise InputError(f"it is a {kind}, not a model; a run's model is in its model folder")
        return _on_network(bundle, restore_network(bundle, backbone))


def _network_of(model: Any) -> Network:
    return getattr(model, "network", model)


def _is_exported(name_or_path: str | os.PathLike[str]) -> bool:
    path = Path(name_or_path).expanduser()
    is_repository = os.fspath(name_or_path).startswith("hf:")
    return path.suffix.lower() == ".onnx" and not is_repository and not path.is_dir()


def load_model(name_or_path: str | os.PathLike[str], *, backbone: Backbone | None = None) -> Any:
    if _is_exported(name_or_path):
        return from_above("export.opening").open_exported(Path(name_or_path))
    return _restore(*_read(name_or_path), backbone)


def load_original(name_or_path: str | os.PathLike[str]) -> Any:
    """A model that has a network, for work other than predicting."""
    if _is_exported(name_or_path):
        raise InputError(f"{name_or_path} is an export, which can only predict; name its original")
    return load_model(name_or_path)


def load_network(name_or_path: str | os.PathLike[str]) -> Network:
    """A network, or the one under a classifier or a detector."""
    return _network_of(load_original(name_or_path))


def load_for_predicting(name_or_path: str | os.PathLike[str]) -> Any:
    """A model that can only predict, on a `DeferredNetwork` whose programs are kept on disk.

    A detector that is not learned needs its network's geometry, and is opened in full.
    """
    if _is_exported(name_or_path):
        return load_model(name_or_path)
    from spp_jax.cache.programs import kept_program
    from spp_jax.models.deferred import DeferredNetwork

    path, bundle = _read(name_or_path)
    facts = bundle.description
    if facts.get("kind") not in ("network", "classifier") and not facts.get("learned"):
        return _restore(path, bundle)
    with _blaming(path):
        network = DeferredNetwork(bundle, lambda: _network_of(_restore(path, bundle)), kept_program)
        return _on_network(bundle, cast("Network", network))
