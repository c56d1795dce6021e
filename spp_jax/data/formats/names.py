"""The names that `--format` and `--save-format` take. Importing this loads no reader."""

from typing import Literal

Format = Literal["folders", "voc", "coco", "yolo", "labelme", "cvat", "label-studio", "csv"]
LabelFormat = Literal["yolo", "coco", "voc", "labelme", "label-studio"]
