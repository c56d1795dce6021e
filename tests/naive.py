"""Slow and plain versions of the operators, to test the fast ones against."""

import math

import numpy as np


def bins(height, width, levels):
    for level in levels:
        rows, cols = (level, level) if isinstance(level, int) else level
        for i in range(rows):
            for j in range(cols):
                yield (
                    slice(math.floor(i * height / rows), math.ceil((i + 1) * height / rows)),
                    slice(math.floor(j * width / cols), math.ceil((j + 1) * width / cols)),
                )


def pool(features, levels=(6, 3, 2, 1), reduction="max"):
    reduce = getattr(np, reduction)
    return np.concatenate(
        [reduce(features[b], axis=(0, 1)) for b in bins(*features.shape[:2], levels)]
    )


def pool_gradient(features, cotangent, levels, reduction="max"):
    gradient, channels = np.zeros_like(features), features.shape[2]
    for cells, weights in zip(
        bins(*features.shape[:2], levels), cotangent.reshape(-1, channels), strict=True
    ):
        part = features[cells]
        for c in range(channels):
            if reduction == "mean":
                gradient[cells][..., c] += weights[c] / part[..., c].size
            else:
                first = np.unravel_index(part[..., c].argmax(), part.shape[:2])
                gradient[cells][(*first, c)] += weights[c]
    return gradient


def iou(a, b):
    shared = max(0, min(a[2], b[2]) - max(a[0], b[0])) * max(0, min(a[3], b[3]) - max(a[1], b[1]))
    return shared / ((a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1]) - shared)


def nms(boxes, scores, threshold, labels=None):
    kept = []
    for i in sorted(range(len(boxes)), key=lambda i: -scores[i]):
        rivals = [k for k in kept if labels is None or labels[k] == labels[i]]
        if all(iou(boxes[i], boxes[k]) <= threshold for k in rivals):
            kept.append(i)
    return kept
