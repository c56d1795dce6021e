"""Reads the pickles in PyTorch's files as plain data.

Python's unpickler is not used. Even when it may import nothing, a few bytes can make it allocate
gigabytes or hash without end. Here a pickle's names are only text, and nothing is called.
"""

from __future__ import annotations

import pickletools
import re
from dataclasses import dataclass
from itertools import islice
from typing import Any, BinaryIO, NamedTuple, TypeGuard

from spp_jax.errors import InputError

# A tensor takes about 35 instructions.
_MOST_INSTRUCTIONS = 1_000_000
_LONGEST_NAME = 500
_DTYPES = {
    "Float": "float32",
    "Double": "float64",
    "Half": "float16",
    "BFloat16": "bfloat16",
    "Long": "int64",
    "Int": "int32",
    "Short": "int16",
    "Char": "int8",
    "Byte": "uint8",
    "Bool": "bool",
}
_STORAGE = re.compile(rf"torch(?:\.cuda)?\.({'|'.join(_DTYPES)})Storage")
_TENSOR = re.compile(
    rf"torch\._utils\._rebuild_(tensor(_v2)?|parameter)|torch\.nn\.parameter\.Parameter"
    rf"|torch(\.cuda)?\.({'|'.join(_DTYPES)})Tensor"
)
_DICTIONARY = "collections.OrderedDict"
# What training scripts save beside the weights: their flags, scores and schedules.
_PASSED_OVER = re.compile(
    r"argparse\.Namespace|collections\.(Counter|defaultdict)|_codecs\.encode|torch\.(Size|device)"
    r"|numpy\.(dtype|ndarray|_?core\.multiarray\.(scalar|_reconstruct))"
    r"|pathlib\.(_local\.)?(Posix|Windows)Path|(builtins|__builtin__)\.(set|dict|list|int|float)"
)
_LITERAL = re.compile(r"(SHORT_)?BIN(UNICODE|STRING|BYTES|INT|FLOAT)\d?|LONG[14]|INT")
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}


class Storage(NamedTuple):
    """A run of values elsewhere in the file. Early releases could save a part of another's."""

    key: str
    dtype: str
    start: int


@dataclass
class Tensor:
    """Early releases made an empty tensor and then filled it, so this one can change."""

    storage: Storage | None = None
    offset: int = 0
    shape: tuple[int, ...] = ()
    strides: tuple[int, ...] = ()

    def fill(self, fields: Any) -> Tensor:
        if isinstance(inner := fields[0], Tensor):  # A parameter, around its values.
            fields = inner.storage, inner.offset, inner.shape, inner.strides
        elif len(fields) > 6 and fields[6]:
            raise InputError("it has a tensor that is marked as negated or conjugated")
        self.storage, self.offset, self.shape, self.strides = fields[:4]
        return self


@dataclass(frozen=True)
class _Name:
    text: str


def is_name(value: object) -> TypeGuard[str]:
    """Other keys than short texts can take without end to hash or compare, and name no weights."""
    return isinstance(value, str) and len(value) <= _LONGEST_NAME


def _text(value: object) -> str:
    if not is_name(value):
        raise TypeError("a name is not a short text")
    return value


def _known_name(text: str) -> _Name:
    if text != _DICTIONARY and not any(
        kind.fullmatch(text) for kind in (_STORAGE, _TENSOR, _PASSED_OVER)
    ):
        raise InputError(
            f"it refers to {text[:100]!r}, which is not a plain tensor, and no code from a file is "
            "run. Save only the weights: torch.save(model.state_dict(), path)"
        )
    return _Name(text)


def _set_items(target: object, keys_and_values: list[Any]) -> None:
    if isinstance(target, dict):
        pairs = zip(keys_and_values[::2], keys_and_values[1::2], strict=True)
        target.update((key, value) for key, value in pairs if is_name(key))


def _made(name: _Name, arguments: Any) -> object:
    """What stands for the result of a call."""
    if _TENSOR.fullmatch(name.text):
        return Tensor().fill(arguments) if arguments else Tensor()
    if name.text != _DICTIONARY:
        return None
    made: dict[str, object] = {}
    if arguments:  # Python 2 gave the items here.
        _set_items(made, [part for key, value in arguments[0] for part in (key, value)])
        arguments[0].clear()  # Or citing one list many times would multiply it.
    return made


def _storage(identity: Any) -> Storage:
    _, kind, key, _device, _count, *view = identity[:6]
    if not (found := _STORAGE.fullmatch(kind.text)):
        raise TypeError("a storage is of no known type")
    return Storage(_text(key), _DTYPES[found[1]], view[0][1] if view and view[0] else 0)


def read_pickle(file: BinaryIO) -> tuple[object, dict[str, str]]:
    """The file's next pickle, and the dtype of each storage that it cites.

    Damage may raise any of Python's usual errors.
    """
    stack: list[Any] = []
    outer: list[list[Any]] = []
    memo: dict[Any, object] = {}
    dtypes: dict[str, str] = {}

    def since_mark() -> list[Any]:
        nonlocal stack
        items, stack = stack, outer.pop()
        return items

    def last(count: int) -> list[Any]:
        return [stack.pop() for _ in range(count)][::-1]

    for instruction, argument, _ in islice(pickletools.genops(file), _MOST_INSTRUCTIONS):
        match code := instruction.name:
            case "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                memo[len(memo) if argument is None else argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case _ if _LITERAL.fullmatch(code):
                stack.append(argument)
            case _ if code in _CONSTANTS:
                stack.append(_CONSTANTS[code])
            case "MARK":
                outer.append(stack)
                stack = []
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                items = since_mark() if code == "TUPLE" else last(int(code[-1]))
                stack.append(tuple(items))
            case "EMPTY_DICT":
                stack.append({})
            case "EMPTY_LIST" | "EMPTY_SET":
                stack.append([])
            case "APPEND" | "APPENDS" | "ADDITEMS":
                items = last(1) if code == "APPEND" else since_mark()
                stack[-1].extend(items)
            case "SETITEM" | "SETITEMS":
                items = last(2) if code == "SETITEM" else since_mark()
                _set_items(stack[-1], items)
            case "GLOBAL":
                stack.append(_known_name(str(argument).replace(" ", ".")))
            case "STACK_GLOBAL":
                stack.append(_known_name(".".join(map(_text, last(2)))))
            case "REDUCE" | "NEWOBJ":
                stack.append(_made(*last(2)))
            case "BUILD":
                state = stack.pop()
                if isinstance(stack[-1], Tensor):
                    stack[-1].fill(state)
            case "BINPERSID":
                stack.append(storage := _storage(stack.pop()))
                dtypes.setdefault(storage.key, storage.dtype)
            case "STOP":
                return stack.pop(), dtypes
            case _ if code not in ("PROTO", "FRAME"):
                raise ValueError(f"weights have no use for the instruction {code}")
    raise InputError("its list of contents is far longer than any network's")
