"""`spp detect`."""

from __future__ import annotations

import math
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from json import dumps
from pathlib import Path
from typing import Annotated, TypeAlias

import tyro

from spp_jax.cli.detect_outputs import Output, drawing, drawing_paths, input_files, labelling
from spp_jax.cli.inputs import Failures
from spp_jax.cli.models import ImageArguments, ModelArgument, open_models, proposer_for
from spp_jax.cli.runner import say, say_and_go_on
from spp_jax.cli.spreadsheets import BOX_COLUMNS, Row, require_csv_path, writing_csv
from spp_jax.data.detections import Detections
from spp_jax.data.formats.names import LabelFormat
from spp_jax.data.images.finding import is_video
from spp_jax.data.images.video import stated_frame_count
from spp_jax.detect.config import Method
from spp_jax.detect.running import sharing_cores
from spp_jax.detect.selection import Selection
from spp_jax.detect.streams import Shot, detect_in_files
from spp_jax.errors import InputError, require_positive
from spp_jax.parallel import parallel_map
from spp_jax.progress import listed, one_line, track, warn_once

Result: TypeAlias = tuple[Shot, Detections]

# The least probability at which lowering the threshold is advised.
_WORTH_A_TRY = 0.02


def _detection_lines(found: Detections, classes: Sequence[str]) -> list[str]:
    rows = zip(found.confidences(), found.labels, found.boxes, strict=True)
    return [
        f"{confidence:>6}  {one_line(classes[label])}  {' '.join(f'{x:.0f}' for x in box)}"
        for confidence, label, box in rows
    ]


def _advice(closest: Detections, selection: Selection) -> str:
    """The flags with which `closest` would be reported."""
    score, chance = closest.scores[0], closest.confidence[0]
    is_calibrated = closest.probabilities is not None
    if is_calibrated and chance < _WORTH_A_TRY:
        return ""
    by_score = selection.threshold is not None or (selection.conf is None and not is_calibrated)
    flags = [f"--threshold={math.floor(10 * score - 0.1) / 10}"] if by_score else []
    if selection.conf is not None or not by_score:
        flags.append(f"--conf {math.floor(100 * chance) / 100}")
    return f" (try {' '.join(flags)})"


def _text(
    shot: Shot, found: Detections, closest: Detections, classes: Sequence[str], selection: Selection
) -> str:
    moment = f", frame {shot.frame.index} at {shot.frame.time:.3f} s" if shot.frame else ""
    title = one_line(shot.file) + moment + ("" if len(found) else ": nothing found")
    if len(closest) and not shot.frame:
        (line,), score = _detection_lines(closest, classes), closest.scores[0]
        advice = _advice(closest, selection)
        title += f"\n  Closest, with a score of {score:.2f}{advice}: {line.strip()}"
    return "\n".join([title, *(f"  {line}" for line in _detection_lines(found, classes))])


def _about(shot: Shot, *, with_size: bool) -> Row:
    moment = {"frame": shot.frame.index, "time": round(shot.frame.time, 6)} if shot.frame else {}
    size = dict(zip(("width", "height"), shot.size[::-1], strict=True)) if with_size else {}
    return {"file": str(shot.file), **moment, **size}


def _json(shot: Shot, found: Detections, closest: Detections, classes: Sequence[str]) -> str:
    nearest = {"closest": closest.records(classes)[0]} if len(closest) else {}
    about = _about(shot, with_size=shot.frame is not None)
    return dumps({**about, "detections": found.records(classes), **nearest})


def _rows(shot: Shot, found: Detections, classes: Sequence[str]) -> Iterator[Row]:
    """An image with no objects has a row too, so that it counts."""
    about = _about(shot, with_size=True)
    if not len(found):
        yield about
    for label, *numbers, box in zip(
        found.labels, found.confidence, found.scores, found.boxes, strict=True
    ):
        values = [*(round(float(x), 4) for x in numbers), *(round(float(x), 2) for x in box)]
        names = "probability", "score", "xmin", "ymin", "xmax", "ymax"
        yield {**about, "label": classes[label], **dict(zip(names, values, strict=True))}


def _labels(names: Sequence[str] | None, classes: Sequence[str]) -> tuple[int, ...] | None:
    if names is None:
        return None
    if not names:
        raise InputError(f"--classes needs at least one of {listed(classes, 100)}")
    if unknown := [name for name in names if name not in classes]:
        raise InputError(
            f"--classes: the detector has no {listed(unknown)}; it has {listed(classes, 100)}"
        )
    return tuple(map(classes.index, names))


def _results_are_seen() -> bool:
    """Whether stdout is a terminal, or a pipe that may end in one."""
    with suppress(OSError, ValueError):
        return sys.stdout.isatty() or stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return True


def _with_progress(
    results: Iterable[Result], files: Sequence[Path], every: int
) -> Iterable[Result]:
    """A bar, unless the lines that it would be drawn among show the progress themselves."""
    if _results_are_seen():
        return results
    total = sum(-(-stated_frame_count(file) // every) if is_video(file) else 1 for file in files)
    return track(results, "detecting", total) if total > 1 else results


def _write(results: Iterable[Result], outputs: Sequence[Output]) -> None:
    """In order, on a thread of its own, so that drawing and encoding do not hold up decoding."""

    def write(result: Result) -> None:
        for output in outputs:
            output(*result)

    for _ in parallel_map(write, results, threads=1) if outputs else results:
        pass


def _require_sense(threshold: float | None, conf: float | None, every: int) -> None:
    if threshold is not None and math.isnan(threshold):
        raise InputError("--threshold must be a number; got nan")
    if conf is not None and not 0 <= conf <= 1:
        raise InputError(f"--conf is a probability from 0 to 1, such as 0.25; got {conf}")
    require_positive(**{"--every": every})


def detect(
    model: ModelArgument,
    images: ImageArguments,
    /,
    draw: Path | None = None,
    threshold: float | None = None,
    also: tuple[str, ...] = (),
    proposals: Method | None = None,
    proposal_files: tuple[Path, ...] = (),
    json: bool = False,
    conf: Annotated[float | None, tyro.conf.arg(metavar="P")] = None,
    classes: Annotated[tuple[str, ...] | None, tyro.conf.arg(metavar="NAME...")] = None,
    all_labels: bool = False,
    csv: Path | None = None,
    save: Path | None = None,
    save_format: LabelFormat | None = None,
    overwrite: bool = False,
    every: int = 1,
) -> None:
    """Find objects in images and videos. Boxes are x0 y0 x1 y1, in upright pixels.

    Args:
      model: sppnet-voc or the slower sppnet-voc-accurate, which find PASCAL VOC's 20 classes, a
        model from spp fit-detector, or an .onnx file from spp export.
      images: Images, videos or folders.
      draw: A folder for copies with the boxes drawn. For one image it may be a .jpg or .png file,
        and for one video an .mp4 file.
      threshold: The least score to report, which is not a probability. By default 0, which
        balances misses and false alarms; -1 finds more, and 2 keeps the surest. Given, it lists
        every guess, as --all-labels does.
      also: More detectors, combined with the first by NMS.
      proposals: By default the detector's own windows, or the method that it was trained with.
      proposal_files: Take the proposals from these .npz or R-CNN .mat files.
      json: Print a JSON line for each image or frame.
      conf: The least probability to report, from 0 to 1, in place of the default threshold.
      classes: Report only these.
      all_labels: List every guess at an object's class, and not only the best.
      csv: Also write a file for spreadsheets, with a row for each object.
      save: A folder for labels, to be corrected in an annotation tool. A video's frames are saved
        there too.
      save_format: How --save writes them. By default yolo.
      overwrite: Let --save replace the labels that are there.
      every: Of a video, take one frame in this many.
    """
    _require_sense(threshold, conf, every)
    if not save and (save_format or overwrite):
        raise InputError(f"{'--save-format' if save_format else '--overwrite'} needs --save DIR")
    require_csv_path(csv)
    failures = Failures(files := input_files(images, draw, save))
    drawings = drawing_paths(files, draw) if draw else {}
    detectors = open_models([model, *also], detectors=True, only_to_predict=True)
    proposer, names = proposer_for(detectors[0], proposals, proposal_files), detectors[0].classes
    selection = Selection(threshold, conf, _labels(classes, names), all_labels)
    show = say_and_go_on if draw or csv or save else say

    def printed(shot: Shot, guesses: Detections) -> Result:
        if limit := detectors[0].reached_limit(selection.sure(guesses)):
            warn_once(f"{shot.file}: {limit}")
        found = selection.reported(guesses)
        closest = Detections.of() if len(found) else selection.closest(guesses)
        parts = shot, found, closest, names
        show(_json(*parts) if json else _text(*parts, selection))
        for row in _rows(shot, found, names) if csv else ():
            add_row(row)
        return shot, found

    with ExitStack() as stack:
        outputs: list[Output] = []
        if save:
            form = save_format or "yolo"
            labels = labelling(
                save, form, files, names, searched=images, every=every, overwrite=overwrite
            )
            outputs.append(stack.enter_context(labels))
        add_row = stack.enter_context(writing_csv(csv, BOX_COLUMNS))
        if draw:
            outputs.append(stack.enter_context(drawing(drawings, names)))
        stack.enter_context(sharing_cores(sys.maxsize if any(map(is_video, files)) else len(files)))
        results = detect_in_files(detectors, files, selection.least_score, proposer, every)
        readable = failures.without(stack.enter_context(closing(results)))
        _write(_with_progress((printed(*each) for each in readable), files, every), outputs)
    failures.require_none()
