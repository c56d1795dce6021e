"""XML in any encoding, with no entities."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from spp_jax.data.files import decode, peek, read_bytes
from spp_jax.data.limits import MAX_XML_BYTES
from spp_jax.errors import InputError

_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")


def opens_with(path: Path, tag: str) -> bool:
    """Whether the first element of a file is `tag`, judged without parsing it."""
    text = re.sub(r"<!--.*?-->", "", peek(path), flags=re.DOTALL)
    first = re.search(r"<(?:[\w.-]+:)?([A-Za-z_][\w.-]*)", text)
    return first is not None and first[1].lower() == tag


def read_xml(path: Path) -> Element:
    """The root, with every tag in lower case and without its namespace."""
    content = read_bytes(path, MAX_XML_BYTES)
    match = _DECLARED_ENCODING.match(content)
    declared = match[1].decode() if match else "utf-8"
    # Programs declare UTF-8 or UTF-16 out of habit, and then save in whatever the system uses.
    encoding = None if "utf" in declared.lower() else declared
    # Decoding here, not in the XML parser, admits multi-byte encodings such as GBK.
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", decode(path, content, encoding))
    try:
        root = fromstring(text)
    except DefusedXmlException as error:
        raise InputError(f"{path}: XML entities are refused") from error
    except ParseError as error:
        raise InputError(f"{path}: not valid XML ({error})") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def text_at(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()
