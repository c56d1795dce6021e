"""What `--format`, `--save-format` and `--labels` take. Importing this loads no reader."""

from typing import Literal

Format = Literal["folders", "voc", "coco", "yolo", "labelme", "cvat", "label-studio", "csv"]
LabelCount = Literal["one", "several"]
LabelFormat = Literal["yolo", "coco", "voc", "labelme", "label-studio"]
