"""What the names of classes, files and folders say."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix

_SPLIT_OF_SPELLING = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
    "trainval": "trainval",
}
_RARE_SPELLINGS = dict.fromkeys(("dev", "eval", "evaluation", "validate", "validating"), "val")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


IMAGE_WORDS = _words("image images img imgs jpegimages jpeg jpg png photos pictures pics frames")
ANNOTATION_WORDS = _words(
    "annotation annotations annot annots ann anns anno annos label labels xml xmls json txt csv "
    "instances boxes bbox voc coco yolo"
)
# These say what a folder holds, and not which part of the dataset it is.
LAYOUT_WORDS = IMAGE_WORDS | ANNOTATION_WORDS | _words("data dataset set split obj default list")
_SECONDARY_WORDS = _words(
    "backup backups bak bkp old copy orig previous prev tmp temp drawn draw drawings annotated "
    "vis viz visualization visualisation visualized preview previews overlay overlays thumbs "
    "thumbnails mask masks segmentation pred preds predict predictions detections runs out output "
    "outputs results"
)


def clean_name(name: str) -> str:
    """One spelling for a name: macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name.strip().strip("\0"))


def path_parts(stated: str) -> list[str]:
    """The folders and the name in a path that was written on any system."""
    return [part for part in re.split(r"[/\\]", stated.strip()) if part not in ("", ".")]


def image_stem(name: str) -> str:
    """Without an image's extension. Any other dot belongs to the name."""
    return clean_name(name[: name.rfind(".")] if has_suffix(name, IMAGE_SUFFIXES) else name)


@lru_cache(maxsize=4096)
def words_in(name: str) -> tuple[str, ...]:
    """
    >>> words_in("TrainSet_2017")
    ('train', 'set')
    """
    return tuple(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def split_named(name: str) -> str | None:
    """The standard name for a spelling such as `Validation`, or None."""
    return _SPLIT_OF_SPELLING.get(name.lower())


@lru_cache(maxsize=4096)
def split_in(name: str) -> str | None:
    """The one split that a longer name mentions.

    >>> [split_in(name) for name in ("instances_val2017", "trainset", "train_test", "contest")]
    ['val', 'train', None, None]
    """
    spellings = _SPLIT_OF_SPELLING | _RARE_SPELLINGS
    words = (re.sub("(?<=.)(set|data|images)$", "", word) for word in words_in(name))
    found = {spellings[word] for word in words if word in spellings}
    if found == {"train", "val"}:
        return "trainval"
    return found.pop() if len(found) == 1 else None


def is_only_a_split(name: str) -> bool:
    """True of `test_images` and `train2017`, and not of `test tube` or `train_station`."""
    others = [word for word in words_in(name) if word not in LAYOUT_WORDS and not split_in(word)]
    return bool(split_in(name)) and not others


def is_layout_name(name: str) -> bool:
    words = words_in(name)
    return bool(words) and LAYOUT_WORDS.issuperset(words)


def is_secondary(name: str) -> bool:
    """Whether a name suggests a backup, or something that a program made from the dataset."""
    return bool(_SECONDARY_WORDS.intersection(words_in(name)) or re.search(r"\(\d+\)$|~$", name))


def lookalikes(classes: Iterable[str]) -> list[list[str]]:
    """Groups of names that differ only in case, spacing or Unicode form.

    >>> lookalikes(["Red car", "bus", "red_car"])
    [['Red car', 'red_car']]
    """
    groups = defaultdict(list)
    for name in classes:
        folded = unicodedata.normalize("NFKC", name).casefold()
        groups[re.sub(r"[\s_\u200b-\u200d\ufeff]|(?<=\w)-(?=\w)", "", folded)].append(name)
    return [group for group in groups.values() if len(group) > 1]
