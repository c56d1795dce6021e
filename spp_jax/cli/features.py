"""`spp features`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spp_jax.atomic import atomic_file
from spp_jax.classify.transfer.choices import View
from spp_jax.cli.inputs import Failures, require_images
from spp_jax.cli.models import ImageArguments, ModelArgument
from spp_jax.cli.runner import say
from spp_jax.data.images.finding import expand_images
from spp_jax.errors import InputError
from spp_jax.progress import one_line, track
from spp_jax.settings import changed


def features(
    model: ModelArgument,
    images: ImageArguments,
    /,
    out: Path,
    layers: tuple[str, ...] | None = None,
    levels: tuple[int, ...] | None = None,
    view: View | None = None,
    scale: int | None = None,
) -> None:
    """Write a vector of one length for each image.

    Args:
      model: efficientnet-lite0, resnet50, hf:OWNER/NAME, or any saved model. A classifier's own
        settings are the defaults.
      images: Files or folders.
      out: An .npz file, with the arrays features (float32, unit length) and files.
      layers: Maps or fc layers. By default the last map.
      levels: The pyramid. By default 6 3 2 1.
      view: By default the full image.
      scale: The short side. By default 224.
    """
    from spp_jax.classify.transfer.classifier import Classifier
    from spp_jax.classify.transfer.features import FeatureSpec, compute_features
    from spp_jax.loading import load_original
    from spp_jax.models.network import Network

    if out.suffix.lower() != ".npz":
        raise InputError(f"--out must be an .npz file; got {out}")
    files, opened = expand_images(require_images(images)), load_original(model)
    spec = opened.spec if isinstance(opened, Classifier) else FeatureSpec()
    spec = changed(spec, layers=layers, levels=levels, view=view, scale=scale)
    network = opened if isinstance(opened, Network) else opened.network
    results = track(compute_features(network, files, [spec]), "features", len(files))
    failures = Failures(files)
    done: list[tuple[Path, Sequence[np.ndarray]]] = []
    try:
        done.extend(failures.without(zip(files, results, strict=True)))
    finally:
        if done:
            rows = np.array([vectors[0] for _, vectors in done], np.float32)
            with atomic_file(out) as file:
                np.savez(file, features=rows, files=np.array([str(name) for name, _ in done]))
            say(f"Wrote {rows.shape[0]} vectors of length {rows.shape[1]} to {one_line(out)}")
    failures.require_none()
