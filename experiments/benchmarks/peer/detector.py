"""A learned detector on Lite in PyTorch, from our arrays. See `spp_jax.detect.learned`."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.nn import functional
from torchvision.ops import batched_nms, box_iou, nms

from experiments.benchmarks.peer.layers import Inputs, channels_last, convolution
from experiments.benchmarks.peer.lite import lite
from experiments.benchmarks.peer.regions import pool_windows

_MAPS = ("stride8", "stride16", "stride32")
_PLACES = torch.linspace(-0.85, 0.85, 12)


def _activated(x: Tensor) -> Tensor:
    return functional.leaky_relu(x, 0.1).sub_(0.3)


def _with_neighbours(x: Tensor) -> Tensor:
    padded = functional.pad(x, (0, 0, 1, 1))
    return torch.cat([padded[:, i : i + x.shape[1]] for i in range(3)], dim=2)


def _greatest(x: Tensor, axis: int) -> Tensor:
    """`x.amax(axis)` of `[R, n, n, C]`, which max pooling finds several times as fast."""
    window = (x.shape[1], 1) if axis == 1 else (1, x.shape[2])
    return functional.max_pool2d(x.permute(0, 3, 1, 2), window).permute(0, 2, 3, 1).squeeze(axis)


def _has_area(boxes: Tensor) -> Tensor:
    return (boxes[:, 2:] > boxes[:, :2]).all(dim=1)


def _project(boxes: np.ndarray, stride: int, offset: float, size: tuple[int, int]) -> np.ndarray:
    low, high = boxes[:, :2] - np.float32(offset), boxes[:, 2:] - np.float32(offset)
    start, end = np.floor(low) // stride + 1, -(-np.ceil(high) // stride)
    nearest, limit = np.floor((low + high - 1 + stride) / 2) // stride, np.array(size[::-1])
    start, end = np.where(end > start, (start, end), (nearest, nearest + 1))
    start = start.clip(0, limit - 1)
    return np.hstack([start, end.clip(start + 1, limit)]).astype(int)


def _context(boxes: Tensor, logits: Tensor, margins: Tensor, sharpness: Tensor) -> list[Tensor]:
    chances = (0.6 * logits + 2 * (margins + sharpness) + 0.5).sigmoid() * _has_area(boxes)[:, None]
    totals = chances.sum(0)
    low, high = boxes[:, :2], boxes[:, 2:]
    shared = (torch.minimum(high[:, None], high) - torch.maximum(low[:, None], low)).relu_().prod(2)
    holds = (shared / ((high - low).prod(1) + 1e-6)) ** 2 * (box_iou(boxes, boxes) < 0.5)
    return [((totals + 0.05) / (totals.sum() + 0.05)).log(), (holds @ chances).log1p()]


class Detector:
    """Maps are `[H, W, C]` here, which is the memory of a channels-last batch of one."""

    def __init__(self, inputs: Inputs) -> None:
        self.config = json.loads(inputs["config"].item())
        self.backbone, self.offsets = lite(inputs), inputs["offsets"].tolist()
        self.height, self.width = inputs["size"].tolist()
        self.limits = torch.tensor([self.width, self.height] * 2, dtype=torch.float32)
        self.weights = {
            name.removeprefix("head."): torch.tensor(array)
            for name, array in inputs.items()
            if name.startswith(("head.", "svms.", "calibration."))
        }
        self._layer = cache(self._new_layer)
        self.centres = torch.cat([self._centres(level) for level in range(3)])

    def _centres(self, level: int) -> Tensor:
        stride = 8 << level
        ys, xs = np.mgrid[: self.height // stride, : self.width // stride]
        cells = np.stack([xs.ravel(), ys.ravel()] * 2, axis=1)
        return torch.tensor(self.offsets[level] + 0.5 + stride * cells, dtype=torch.float32)

    def _new_layer(self, name: str, size: int) -> Callable[..., Tensor]:
        kernel, bias = (self.weights[f"{name}.{part}"].numpy() for part in ("kernel", "bias"))
        return convolution(kernel.reshape(size, size, -1, len(bias)), bias, 1, size // 2)

    def _convolved(self, name: str, x: Tensor, size: int = 1) -> Tensor:
        batch = x.reshape(-1, *x.shape[-3:]).permute(0, 3, 1, 2)
        return self._layer(name, size)(batch).permute(0, 2, 3, 1).reshape(*x.shape[:-1], -1)

    def _dense(self, name: str, x: Tensor) -> Tensor:
        return functional.linear(x, self.weights[f"{name}.kernel"].T, self.weights[f"{name}.bias"])

    def _cells(self, narrow: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Each cell's logits and box, and the map from which boxes are refined."""
        maps = [
            (x - self.weights[f"{name}.mean"]).mul_(self.weights[f"{name}.gain"])
            for name, x in zip(_MAPS, narrow, strict=True)
        ]
        logits, reaches, above = [], [], torch.empty(0)
        for i in (2, 1, 0):
            x = self._convolved(f"{i}.input", maps[i])
            rows, cols, width = x.shape
            if i > 0:
                squares = maps[i - 1].reshape(rows, 2, cols, -1).transpose(1, 2)
                x += self._convolved(f"{i}.below", squares.flatten(2))
            if i < 2:
                coarse = self._convolved(f"{i}.above", above)
                x.view(rows // 2, 2, cols // 2, 2, width).add_(coarse[:, None, :, None])
            for j in range(self.config["depths"][i]):
                x += self._convolved(f"{i}.block{j}", _activated(x), 3)
            above = _activated(x)
            logits.append(self._convolved(f"{i}.classes", above).flatten(0, 1))
            sides = self._convolved(f"{i}.sides", above).flatten(0, 1)
            reaches.append(sides.clamp_(max=5).exp_().mul_(8 << i))
        boxes = self.centres + torch.cat(reaches[::-1]) * torch.tensor([-1.0, -1, 1, 1])
        return torch.cat(logits[::-1]), boxes, torch.cat([above, maps[0]], dim=2)

    def _clipped(self, boxes: Tensor) -> Tensor:
        return torch.minimum(boxes.clamp(min=0), self.limits)

    def _proposed(self, logits: Tensor, boxes: Tensor) -> tuple[Tensor, Tensor]:
        count = self.config["windows_kept"]
        scores, best = logits.amax(dim=1).topk(8 * count)
        boxes = self._clipped(boxes[best])
        kept = nms(boxes, scores, 0.7)[:count]
        votes = (box_iou(boxes[kept], boxes) >= 0.7) * scores.sigmoid() ** 2
        return logits[best[kept]], votes @ boxes / (votes.sum(1, keepdim=True) + 1e-30)

    def _sampled(self, cells: Tensor, centres: Tensor, sides: Tensor) -> Tensor:
        def along(axis: int, count: int) -> Tensor:
            pixels = centres[:, axis, None] + sides[:, axis, None] * _PLACES
            places = (pixels - self.offsets[0] - 0.5) / 8
            reach = (sides[:, axis] * (_PLACES[1] - _PLACES[0]) / 8).clamp(min=1)[:, None, None]
            return (1 - (places[:, :, None] - torch.arange(count)).abs() / reach).relu_() / reach

        height, width, channels = cells.shape
        rows = along(1, height).flatten(0, 1) @ cells.flatten(1)
        return along(0, width)[:, None] @ rows.view(len(centres), -1, width, channels)

    def _refined(self, cells: Tensor, boxes: Tensor) -> tuple[Tensor, Tensor]:
        low, high = boxes[:, :2], boxes[:, 2:]
        centres, sides = (low + high) / 2, (high - low).clamp(min=1)
        x = self._sampled(cells, centres, sides)
        x += self._dense("edges.centre", x[:, 4:8, 4:8].mean((1, 2), keepdim=True))
        x = _activated(x.add_(self.weights["edges.places"]))
        x = _activated(self._convolved("edges.block", x, 3))

        def of_axis(name: str, across: int) -> Tensor:
            profile = torch.cat([_greatest(x, across), x.mean(across)], dim=2)
            profile = _activated(self._dense(name, _with_neighbours(profile)))
            logits = self._dense(f"{name}.sides", _with_neighbours(profile))
            return logits + self.weights["edges.prior"]

        logits = torch.stack([of_axis("edges.x", 1), of_axis("edges.y", 2)], dim=3)
        logs = logits.flatten(2).log_softmax(dim=1)
        chances = logs.exp()
        shifts = sides.repeat(1, 2) * (chances * _PLACES[:, None]).sum(1)
        moved = self._clipped(centres.repeat(1, 2) + shifts)
        moved = torch.where((_has_area(boxes) & _has_area(moved))[:, None], moved, boxes)
        return moved, 1 + (chances * logs).sum(1).mean(1)

    def _margins(self, wide: list[Tensor], boxes: Tensor) -> Tensor:
        parts = []
        for pooling in self.config["windows"]["pooling"]:
            i = _MAPS.index(pooling["layer"])
            windows = _project(boxes.numpy(), 8 << i, self.offsets[i], wide[i].shape[:2])
            pooled = pool_windows(wide[i], windows, pooling["levels"], shallow=True)
            parts.append(functional.normalize(pooled))
        return self._dense("svms", torch.cat(parts, dim=1))

    @torch.inference_mode()
    def __call__(self, file: str) -> np.ndarray:
        """A row for each detection, best first: the score, the label and the box."""
        image: Image.Image = Image.open(file)
        ImageOps.exif_transpose(image, in_place=True)
        image = image if image.mode == "RGB" else image.convert("RGB")
        pixels = np.asarray(image.resize((self.width, self.height), Image.Resampling.BILINEAR))
        narrow, wide = (
            [x[0].permute(1, 2, 0) for x in maps]
            for maps in self.backbone(channels_last(pixels[None]))
        )
        logits, boxes, fine = self._cells(narrow)
        logits, boxes = self._proposed(logits, boxes)
        cells, sharpness = self._convolved("edges.input", fine), torch.zeros(len(boxes))
        for _ in range(self.config["refinements"]):
            boxes, sharpness = self._refined(cells, boxes)
        evidence = [logits, self._margins(wide, boxes), sharpness[:, None]]
        if self.config.get("context"):
            evidence += _context(boxes, *evidence)
        weights, bias, cut = (self.weights[f"calibration.{k}"] for k in ("weights", "bias", "cut"))
        scores = sum(map(torch.mul, evidence, weights), bias - cut)
        scores[~_has_area(boxes)] = -torch.inf
        count, classes = self.config["windows_kept"], scores.shape[1]
        best, pairs = scores.ravel().topk(min(4 * count, scores.numel()))
        paired, labels = boxes[pairs // classes], pairs % classes
        kept = batched_nms(paired, best, labels, self.config["nms_iou"])[: 2 * count]
        final = paired[kept]
        if self.config.get("fused_boxes"):
            votes = (box_iou(final, boxes) >= 0.7) * (scores.T[labels[kept]] + cut).sigmoid()
            final = votes @ boxes / (votes.sum(1, keepdim=True) + 1e-30)
        boxes = final * torch.tensor(image.size * 2) / self.limits
        return np.column_stack([best[kept], labels[kept], boxes])
