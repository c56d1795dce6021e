"""Named arrays in a folder, in Orbax's layout: Zarr arrays in one of TensorStore's databases.

TensorStore alone reads and writes them. Orbax is slow to import, and its writes outlive a failure.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

# Without it, TensorStore decodes a checkpoint's index again for each array.
_INDEX_CACHE = {"cache_pool": {"total_bytes_limit": 2**24}}
_DATABASE = {
    "driver": "ocdbt",
    # Small values go in the index, and the index in one piece.
    "config": {"max_inline_value_bytes": 1024, "max_decoded_node_bytes": 10**8},
    "target_data_file_size": 2**26,
}
_ZARR = {"compressor": {"id": "zstd", "level": 1}, "dimension_separator": "."}
_HANDLER = "orbax.checkpoint._src.handlers.pytree_checkpoint_handler.PyTreeCheckpointHandler"


def _descriptions(names: list[str]) -> dict[str, bytes]:
    """The files by which Orbax knows a finished checkpoint of one flat dictionary."""
    tree = {
        str((name,)): {
            "key_metadata": [{"key": name, "key_type": 2}],  # A dictionary's key.
            "value_metadata": {"value_type": "np.ndarray", "skip_deserialize": False},
        }
        for name in names
    }
    layout = {"use_ocdbt": True, "use_zarr3": False, "store_array_data_equal_to_fill_value": True}
    times = dict.fromkeys(("init_timestamp_nsecs", "commit_timestamp_nsecs"), time.time_ns())
    return {
        "_METADATA": json.dumps({"tree_metadata": tree, **layout}).encode(),
        "_CHECKPOINT_METADATA": json.dumps({"item_handlers": _HANDLER, **times}).encode(),
        "commit_success.txt": b"",
    }


def _database_files(arrays: dict[str, np.ndarray]) -> Iterator[tuple[str, bytes]]:
    import tensorstore

    context = tensorstore.Context()
    memory = tensorstore.KvStore.open("memory://", context=context).result()
    store = tensorstore.KvStore.open(_DATABASE | {"base": "memory://"}, context=context).result()
    with tensorstore.Transaction(atomic=True) as transaction:
        for name, array in arrays.items():
            array = np.asarray(array)
            metadata = _ZARR | {"chunks": [max(side, 1) for side in array.shape]}
            stored = tensorstore.open(
                {"driver": "zarr", "metadata": metadata, "store_data_equal_to_fill_value": True},
                kvstore=store / f"{name}/",
                transaction=transaction,
                create=True,
                dtype=array.dtype,
                shape=array.shape,
            ).result()
            stored.write(array, can_reference_source_data_indefinitely=True).result()
    for key in memory.list().result():
        yield key.decode(), memory[key]


def write_arrays(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    """The files are made in memory, so a failure is a plain `OSError` with no write under way."""
    for name, content in chain(_database_files(arrays), _descriptions(sorted(arrays)).items()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def read_arrays(folder: Path) -> dict[str, np.ndarray]:
    """Those that `write_arrays` wrote, or Orbax did in any of its layouts."""
    import tensorstore

    layout = json.loads((folder / "_METADATA").read_bytes())
    files = {"driver": "file", "path": f"{folder.as_posix()}/"}
    spec = {"driver": "ocdbt", "base": files} if layout.get("use_ocdbt") else files
    store = tensorstore.KvStore.open(spec, context=tensorstore.Context(_INDEX_CACHE)).result()
    driver = {"driver": "zarr3" if layout.get("use_zarr3") else "zarr"}
    names = [entry["key_metadata"][0]["key"] for entry in layout["tree_metadata"].values()]
    opening = [tensorstore.open(driver, kvstore=store / f"{name}/") for name in names]
    reading = [each.result().read() for each in opening]
    return {name: each.result() for name, each in zip(names, reading, strict=True)}
