"""YAML of a bounded size, as plain values. Nothing in it is ever run."""

from __future__ import annotations

from pathlib import Path

import yaml

from spp_jax.data.files import read_text
from spp_jax.data.limits import MAX_YAML_BYTES, MAX_YAML_VALUES
from spp_jax.errors import InputError

_TEXT_TAG = "tag:yaml.org,2002:str"
_GUESSED_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("bool", "int", "float", "timestamp")}


def _keep_spellings(path: Path, root: yaml.Node) -> None:
    """Mark scalars as text, while counting the values that the aliases stand for."""
    pending, count = [root], 1
    while pending:
        node = pending.pop()
        if isinstance(node, yaml.ScalarNode):
            node.tag = _TEXT_TAG if node.tag in _GUESSED_TAGS else node.tag
            continue
        is_mapping = isinstance(node, yaml.MappingNode)
        children = [item for pair in node.value for item in pair] if is_mapping else node.value
        pending += children
        if (count := count + len(children)) > MAX_YAML_VALUES:
            raise InputError(
                f"{path}: over the limit of {MAX_YAML_VALUES:,} values, with its aliases expanded"
            )


def read_yaml(path: Path) -> object:
    """Numbers and booleans stay text, so that classes called `no` or `007` keep their names."""
    text = read_text(path, MAX_YAML_BYTES)
    try:
        # These are the two halves of `yaml.safe_load`, with the check between them.
        loader = yaml.SafeLoader(text)
        if (root := loader.get_single_node()) is None:
            return None
        _keep_spellings(path, root)
        return loader.construct_document(root)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path}: not valid YAML ({' '.join(str(error).split())})") from error
