"""Whether a file in no known format holds positions, or only a caption or other metadata."""

from __future__ import annotations

import re

_NUMBER = r"-?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_GAP = r"(?:[ \t,;|()\[\]]|(?<=\) )-(?= \())+"
_FOUR_NUMBERS = re.compile(rf"(?<![\w.:/-]){_NUMBER}(?:{_GAP}{_NUMBER}){{3}}(?![\w:/])")
_POINT = re.compile(rf"^[ \t]*{_NUMBER}{_GAP}{_NUMBER}\s*$", re.MULTILINE)
# A key of JSON or YAML, or a tag or an attribute of XML.
_KEY = re.compile(r'"([\w -]+)"\s*:|^[ \t-]*(\w+):|<([\w-]+)|(\w+)="', re.MULTILINE)
_GEOMETRY = re.compile(
    r"(b|bnd|bounding)?box(es)?(2d)?|rect(angle)?s?|poly(gon)?s?|(key)?points|vertices|[xy]min"
    r"|x[01]|segmentation|regions|shapes|objects|annotations?"
)
_STRING = re.compile(r'"(?:[^"\\]|\\.)*"?')


def looks_like_annotations(text: str) -> bool:
    """
    >>> [looks_like_annotations(text) for text in ("car 24 16 72 48", '{"rect": {}}')]
    [True, True]
    >>> [looks_like_annotations(text) for text in ("2 cats in a box", '{"title": "1 2 3 4"}')]
    [False, False]
    """
    keys = {re.sub(r"[\W_]", "", "".join(groups).lower()) for groups in _KEY.findall(text)}
    if any(map(_GEOMETRY.fullmatch, keys)) or {"x", "y"} <= keys or {"left", "top"} <= keys:
        return True
    if text.startswith(("{", "[")):  # In JSON, the strings hold captions and EXIF's numbers.
        return bool(_FOUR_NUMBERS.search(" ".join(_STRING.sub('""', text).split())))
    return bool(_FOUR_NUMBERS.search(text.replace('"', "")) or _POINT.search(text))
