"""A classifier's class names, from timm's or transformers' config."""

from __future__ import annotations

from collections import Counter

from spp_jax.errors import InputError
from spp_jax.models.pretrained.families.base import Config, section
from spp_jax.models.pretrained.imagenet import imagenet_classes

# Libraries spell some of ImageNet's names differently, but agree on more than this share.
_SAME_NAMES = 0.9


def _listed(config: Config) -> list[str] | None:
    if by_index := section(config, "id2label"):
        if set(map(str, by_index)) != set(map(str, range(len(by_index)))):
            raise InputError("id2label in config.json must number its classes from 0, with no gap")
        return [str(by_index[key]) for key in sorted(by_index, key=int)]
    names = config.get("label_names") or section(config, "pretrained_cfg").get("label_names")
    if names and not isinstance(names, list):
        raise InputError(f"label_names in config.json must be a list; got {names!r}")
    return [str(name) for name in names] if isinstance(names, list) and names else None


def _is_imagenet(names: list[str]) -> bool:
    """By WordNet id, or by one of the synonyms that a name lists."""
    known = imagenet_classes().items()
    if len(names) != len(known):
        return False
    same = sum(
        name == wordnet_id or ours.lower() in name.lower().split(", ")
        for name, (wordnet_id, ours) in zip(names, known, strict=True)
    )
    return same >= _SAME_NAMES * len(known)


def class_names(config: Config, count: int) -> list[str]:
    """Unnamed classes are numbered, unless there are 1,000. ImageNet's always get our spelling.

    >>> class_names({"id2label": {"1": "dog", "0": "cat"}}, 2), class_names({}, 2)
    (['cat', 'dog'], ['0', '1'])
    """
    if not count:
        return []
    names, imagenet = _listed(config), list(imagenet_classes().values())
    if names is None:
        return imagenet if count == len(imagenet) else [str(index) for index in range(count)]
    if len(names) != count:
        raise InputError(f"config.json names {len(names)} classes, and the weights score {count}")
    if _is_imagenet(names):
        return imagenet
    uses = Counter(names)
    return [name if uses[name] == 1 else f"{name} ({index})" for index, name in enumerate(names)]
