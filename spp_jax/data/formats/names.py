"""The names that `--format` takes. Importing this loads no reader."""

from typing import Literal

Format = Literal["folders", "voc", "coco", "yolo", "labelme", "cvat", "csv"]
