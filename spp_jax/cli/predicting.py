"""`spp classify`, `spp detect` and `spp features`. Each goes on after an unreadable image."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from json import dumps
from pathlib import Path
from typing import Any

import numpy as np

from spp_jax.atomic import atomic_file
from spp_jax.classify.transfer.choices import View
from spp_jax.classify.views import Views
from spp_jax.cli.models import ImageArguments, ModelArgument, open_models, proposer_for
from spp_jax.cli.runner import say
from spp_jax.data.detections import Detections
from spp_jax.data.files import IMAGE_SUFFIXES, expand_images, has_suffix
from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.detect.config import Method
from spp_jax.errors import InputError, require_positive
from spp_jax.progress import log, one_line, track
from spp_jax.settings import changed

# The least probability at which lowering the threshold is advised.
_WORTH_A_TRY = 0.02


def _files(images: Sequence[Path]) -> list[Path]:
    if not images:
        raise InputError("name a MODEL, and then at least one IMAGE or a folder of them")
    return expand_images(images)


def _readable(files: Sequence[Path], results: Iterable[Any]) -> Iterator[tuple[Path, Any]]:
    """Report each unreadable file as it comes, and fail after the last result."""
    failures = []
    for file, result in zip(files, results, strict=True):
        if not isinstance(result, UnreadableImageError):
            yield file, result
        elif len(files) == 1:
            raise result
        else:
            log.error("%s", result)
            failures.append(file)
    if failures:
        raise InputError(f"{len(failures)} of {len(files)} images could not be read")


def classify(
    model: ModelArgument,
    images: ImageArguments,
    /,
    views: Views | None = None,
    also: tuple[str, ...] = (),
    top: int = 5,
    json: bool = False,
) -> None:
    """Say what images show.

    Args:
      model: efficientnet-lite0, or a model from spp train or spp fit-classifier.
      images: Files or folders.
      views: For a network: the centre crop (default), 10 crops, the full image, 10 views on
        feature maps, or 96 + 2 views at six scales.
      also: More models, whose scores are averaged with the first's.
      top: How many classes to print.
      json: Print a JSON line for each image.
    """
    from spp_jax.classify.evaluation import predict_each

    require_positive(**{"--top": top})
    files = _files(images)
    models = open_models([model, *also], detectors=False, only_to_predict=True)
    for file, scores in _readable(files, predict_each(models, files, views)):
        best = [
            {"index": index, "label": models[0].classes[index], "score": float(scores[index])}
            for index in np.argsort(-scores, kind="stable")[:top].tolist()
        ]
        lines = [
            one_line(file),
            *(f"  {each['score']:6.1%}  {one_line(each['label'])}" for each in best),
        ]
        say(dumps({"file": str(file), "predictions": best}) if json else "\n".join(lines))


def _drawing_paths(files: Sequence[Path], folder: Path) -> dict[Path, Path]:
    """A picture for each file, which replaces neither another's nor any input."""
    if has_suffix(folder.name, IMAGE_SUFFIXES) and not folder.exists():
        log.warning("--draw names a folder, so the drawings go inside %s", one_line(folder))
    paths, taken = {}, {str(file.resolve()).casefold() for file in files}
    for file in files:
        names = (f"{file.stem}{f'-{n}' if n > 1 else ''}.jpg" for n in range(1, 2 * len(files) + 2))
        free = (folder / n for n in names if str((folder / n).resolve()).casefold() not in taken)
        paths[file] = next(free)
        taken.add(str(paths[file].resolve()).casefold())
    return paths


def _detection_lines(found: Detections, classes: Sequence[str]) -> list[str]:
    rows = zip(found.confidences(), found.labels, found.boxes, strict=True)
    return [
        f"{confidence:>6}  {one_line(classes[label])}  {' '.join(f'{x:.0f}' for x in box)}"
        for confidence, label, box in rows
    ]


def _text(file: Path, found: Detections, closest: Detections, classes: Sequence[str]) -> str:
    title = one_line(file) + ("" if len(found) else ": nothing found")
    if len(closest):
        (line,), score = _detection_lines(closest, classes), closest.scores[0]
        is_hopeless = closest.probabilities is not None and closest.probabilities[0] < _WORTH_A_TRY
        advice = "" if is_hopeless else f" (try --threshold={np.floor(10 * score - 0.1) / 10})"
        title += f"\n  Closest, with a score of {score:.2f}{advice}: {line.strip()}"
    return "\n".join([title, *(f"  {line}" for line in _detection_lines(found, classes))])


def _json(file: Path, found: Detections, closest: Detections, classes: Sequence[str]) -> str:
    nearest = {"closest": closest.records(classes)[0]} if len(closest) else {}
    return dumps({"file": str(file), "detections": found.records(classes), **nearest})


def detect(
    model: ModelArgument,
    images: ImageArguments,
    /,
    draw: Path | None = None,
    threshold: float = 0.0,
    also: tuple[str, ...] = (),
    proposals: Method | None = None,
    proposal_files: tuple[Path, ...] = (),
    json: bool = False,
) -> None:
    """Find objects in images. Boxes are x0 y0 x1 y1, in pixels of the upright image.

    Args:
      model: sppnet-voc, which finds PASCAL VOC's 20 classes, or a model from spp fit-detector.
      images: Files or folders.
      draw: A folder for copies of the images with their boxes drawn.
      threshold: The least score to report, which is not a probability. 0 balances misses and
        false alarms, -1 finds more, and 2 keeps the surest.
      also: More detectors, combined with the first by NMS.
      proposals: By default the detector's own windows, or the method that it was trained with.
      proposal_files: Take the proposals from these .npz or R-CNN .mat files.
      json: Print a JSON line for each image.
    """
    from spp_jax.detect.running import detect_each, sharing_cores

    if np.isnan(threshold):
        raise InputError("--threshold must be a number; got nan")
    files = _files(images)
    detectors = open_models([model, *also], detectors=True, only_to_predict=True)
    if draw and any(file.resolve().parent == draw.resolve() for file in files):
        raise InputError(f"--draw {draw} holds the images themselves; choose another folder")
    proposer, classes = proposer_for(detectors[0], proposals, proposal_files), detectors[0].classes
    drawings = _drawing_paths(files, draw) if draw else {}
    with sharing_cores(len(files)):
        results = detect_each(detectors, files, threshold, proposer, or_closest=True)
        for file, best in _readable(files, results):
            found, closest = best.take(best.scores > threshold), best.take(best.scores <= threshold)
            if limit := detectors[0].reached_limit(found):
                log.warning("%s: %s", file, limit)
            say((_json if json else _text)(file, found, closest, classes))
            if draw:
                from spp_jax.viz.boxes import save_drawing

                save_drawing(file, found, classes, drawings[file])
                if drawings[file].stem != file.stem:
                    log.info("%s is drawn as %s, since its name is taken", file, drawings[file])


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
      model: efficientnet-lite0, or any saved model. A classifier's own settings are the defaults.
      images: Files or folders.
      out: An .npz file, with the arrays features (float32, unit length) and files.
      layers: Maps or fc layers. By default the last map.
      levels: The pyramid. By default 6 3 2 1.
      view: By default the full image.
      scale: The short side. By default 224.
    """
    from spp_jax.classify.transfer.classifier import Classifier
    from spp_jax.classify.transfer.features import FeatureSpec, compute_features
    from spp_jax.loading import load_model
    from spp_jax.models.network import Network

    if out.suffix.lower() != ".npz":
        raise InputError(f"--out must be an .npz file; got {out}")
    files, opened = _files(images), load_model(model)
    spec = opened.spec if isinstance(opened, Classifier) else FeatureSpec()
    spec = changed(spec, layers=layers, levels=levels, view=view, scale=scale)
    network = opened if isinstance(opened, Network) else opened.network
    results = track(compute_features(network, files, [spec]), "features", len(files))
    done: list[tuple[Path, Any]] = []
    try:
        done.extend(_readable(files, results))
    finally:
        if done:
            rows = np.array([vectors[0] for _, vectors in done], np.float32)
            with atomic_file(out) as file:
                np.savez(file, features=rows, files=np.array([str(name) for name, _ in done]))
            say(f"Wrote {rows.shape[0]} vectors of length {rows.shape[1]} to {one_line(out)}")
