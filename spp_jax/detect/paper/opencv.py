"""Selective search and EdgeBoxes, from OpenCV's contributed modules."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from spp_jax.errors import InputError, import_extra, install_command
from spp_jax.shapes import Float, Host, UInt8

_EDGE_BLUR = 1.0
_SMALLEST_AREA = 300
# Fainter gradients are mostly texture, and double the time.
_FAINTEST_GRADIENT = 0.2


def opencv() -> Any:
    cv2 = import_extra("cv2", "detect", "proposing windows")
    if not hasattr(getattr(cv2, "ximgproc", None), "createEdgeBoxes"):
        raise InputError(
            "this OpenCV has no ximgproc, and OpenCV wheels overwrite each other: run pip "
            "uninstall opencv-python opencv-python-headless opencv-contrib-python-headless, "
            f"then {install_command('detect')}"
        )
    return cv2


def _corners(rectangles: Any) -> Float[Host, "N 4"]:
    boxes = np.array(rectangles, np.float32).reshape(-1, 4)
    boxes[:, 2:] += boxes[:, :2]
    return boxes


def selective_search(image: UInt8[Host, "H W 3"], most: int) -> Float[Host, "N 4"]:
    search = opencv().ximgproc.segmentation.createSelectiveSearchSegmentation()
    search.setBaseImage(np.ascontiguousarray(image[..., ::-1]))
    search.switchToSelectiveSearchFast()
    # OpenCV shuffles its answer. Largest first is repeatable, and truncation then drops specks.
    boxes = np.unique(_corners(search.process()), axis=0)
    return boxes[np.argsort(-np.prod(boxes[:, 2:] - boxes[:, :2], axis=1), kind="stable")][:most]


@cache
def _edge_detector(path: str) -> Any:
    cv2 = opencv()
    try:
        return cv2.ximgproc.createStructuredEdgeDetection(str(Path(path)))
    except cv2.error as error:
        raise InputError(f"{path}: not a structured-edge model that OpenCV can read") from error


def _structured_edges(image: np.ndarray, model: str) -> tuple[np.ndarray, np.ndarray]:
    detector = _edge_detector(model)
    edges = detector.detectEdges(image.astype(np.float32) / 255)
    orientation = detector.computeOrientation(edges)
    return detector.edgesNms(edges, orientation), orientation


def _gradient_edges(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strongest colour channel's gradient, thinned to its ridges, and its direction."""
    cv2 = opencv()
    smooth = cv2.GaussianBlur(image, (0, 0), _EDGE_BLUR)
    dx, dy = (cv2.Sobel(smooth, cv2.CV_16S, *order) for order in ((1, 0), (0, 1)))
    is_ridge = cv2.Canny(dx, dy, 1, 1, L2gradient=True) > 0
    dx, dy = dx[is_ridge].astype(np.float32), dy[is_ridge].astype(np.float32)
    strongest = np.arange(len(dx)), np.hypot(dx, dy).argmax(axis=1)
    dx, dy = dx[strongest], dy[strongest]
    edges, orientation = np.zeros((2, *is_ridge.shape), np.float32)
    if is_ridge.any():
        # Relative to the image's own strong edges, so that a pale image has as many.
        strength = np.hypot(dx, dy)
        edges[is_ridge] = np.minimum(strength / np.percentile(strength, 98), 1)
        orientation[is_ridge] = np.arctan2(dy, dx) % np.pi
    return edges, orientation


def edge_boxes(image: UInt8[Host, "H W 3"], most: int, model: str | None) -> Float[Host, "N 4"]:
    edges, orientation = _structured_edges(image, model) if model else _gradient_edges(image)
    finder = opencv().ximgproc.createEdgeBoxes(maxBoxes=most, minBoxArea=_SMALLEST_AREA)
    if not model:
        finder.setEdgeMinMag(_FAINTEST_GRADIENT)
    boxes = _corners(finder.getBoundingBoxes(edges, orientation)[0])
    return boxes - np.array([1, 1, 0, 0], np.float32)  # OpenCV kept MATLAB's one-based corner.
