"""Run by the peers' Python, which has Ultralytics and not spp-jax. It writes to its own folder."""

import json
import sys
from pathlib import Path

from ultralytics import YOLO


def build(*sizes: str) -> None:
    """YOLO26n with random weights, which take as long as trained ones, for each `WxH`."""
    for size in sizes:
        width, height = map(int, size.split("x"))
        written = YOLO("yolo26n.yaml").export(format="onnx", imgsz=(height, width), opset=17)
        Path(written).rename(f"{size}.onnx")


def detect(model: str, confidence: str, *images: str) -> None:
    client = YOLO(model)
    results = (client.predict(image, conf=float(confidence))[0] for image in images)
    Path("boxes.json").write_text(
        json.dumps([each.boxes.data.tolist() for each in results]), "utf-8"
    )


if __name__ == "__main__":
    {"build": build, "detect": detect}[sys.argv[1]](*sys.argv[2:])  # type: ignore[operator]
