"""A tiny ResNet as a repository, and a hub on this machine that serves such folders."""

import hashlib
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import numpy as np
from safetensors.numpy import save_file

COMMIT = "c0ffee" + "0" * 34
TIMM_CONFIG = {
    "architecture": "resnet18",
    "label_names": ["cat", "dog"],
    "pretrained_cfg": {"mean": [0.2, 0.4, 0.6], "input_size": [3, 32, 32]},
}


def tiny_state(seed=0):
    rng, state = np.random.default_rng(seed), {}

    def add(convolution, norm, inputs, side):
        state[f"{convolution}.weight"] = rng.normal(size=(4, inputs, side, side)) / side
        for part in ("weight", "bias", "running_mean", "running_var"):
            state[f"{norm}.{part}"] = rng.uniform(0.5, 1, 4)

    add("conv1", "bn1", 3, 7)
    for stage in range(1, 5):
        for index in (1, 2):
            add(f"layer{stage}.0.conv{index}", f"layer{stage}.0.bn{index}", 4, 3)
        if stage > 1:
            add(f"layer{stage}.0.downsample.0", f"layer{stage}.0.downsample.1", 4, 1)
    state |= {"fc.weight": rng.normal(size=(2, 4)), "fc.bias": rng.normal(size=2)}
    return {name: array.astype(np.float32) for name, array in state.items()}


def write_json(path, content):
    path.write_text(json.dumps(content), "utf-8")


def write_repository(folder, config=TIMM_CONFIG, *, seed=0, shards=1):
    folder.mkdir(parents=True, exist_ok=True)
    write_json(folder / "config.json", config)
    state = tiny_state(seed)
    if shards == 1:
        save_file(state, folder / "model.safetensors")
        return folder
    homes = {name: f"model-{index % shards}.safetensors" for index, name in enumerate(state)}
    write_json(folder / "model.safetensors.index.json", {"weight_map": homes})
    for home in set(homes.values()):
        save_file({name: state[name] for name in state if homes[name] == home}, folder / home)
    return folder


class _Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        repository, _, rest = self.path[1:].partition("/resolve/")
        revision, _, name = map(unquote, rest.partition("/"))
        self.server.asked.append((self.command, repository, revision, name))
        commit = revision if len(revision) == len(COMMIT) else COMMIT
        file, headers = self.server.root / repository / name, {"X-Repo-Commit": commit}
        if not (self.server.root / repository).is_dir():
            fault = "RepoNotFound"
        elif revision not in ("main", "refs/pr/1", commit):
            fault = "RevisionNotFound"
        else:
            fault = None if file.is_file() else "EntryNotFound"
        content = b"" if fault else file.read_bytes()
        headers |= {"X-Error-Code": fault} if fault else {"ETag": hashlib.sha1(content).hexdigest()}
        self.send_response(404 if fault else 200)
        for header, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(header, str(value))
        self.end_headers()
        return content

    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_):
        pass


@contextmanager
def serving(root):
    """A server of `root/OWNER/NAME`, whose `asked` lists the requests."""
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.root, server.asked = root, []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
