"""Text that is not Unicode: which legacy code page it is in, and how surely.

An annotation file may hold a single word that is not ASCII, which is too little for statistics. So
each code page is first asked whether it gives words that its own script would have, and
charset-normalizer decides among those that do.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from spp_jax.data.orthography import is_a_word, odd_in_cyrillic, odd_in_ideographs, odd_in_western
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

# The second byte of a character in GBK or Shift-JIS may be any from @ upwards.
_WORD_END = re.compile(rb"[\x80-\xff][@-~\x80-\xff]*")
_WORD_START, _LONGEST_START = re.compile(rb"[@-~]*\Z"), 16
_MOST_WORDS, _MOST_PEERS, _PEER_BYTES = 500, 200, 2**16
# With more than this share of odd characters, no code page that is tried may be the right one.
_MOST_ODDNESS = 0.2
# A reading is clearly worse than another with this much more oddness, or chaos.
_CLEARLY_ODDER, _CLEARLY_MESSIER = 0.2, 0.3
_DECLARES_UTF8 = re.compile(rb"\s*<\?xml[^>]*utf-?8", re.IGNORECASE)
# With this many classes of one character, they are an alphabet's letters.
_LEAST_LETTERS = 3
_ADVICE = "name its code page with --encoding, or save it as UTF-8"


class _Page(NamedTuple):
    # As people know it, and as `--encoding` takes it.
    name: str
    codec: str
    count_odd: Callable[[str], int]


_CHINESE = ((0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9))
_KOREAN = ((0xB0A1, 0xC8FE),)
_JAPANESE = ((0x8140, 0x8396), (0x889F, 0x9872))
# Where they tie, the first is taken. Small Cyrillic letters make only rare ideographs.
_PAGES = (
    _Page("Windows-1252", "cp1252", odd_in_western),
    _Page("GBK", "gbk", lambda word: odd_in_ideographs(word, "gb2312", _CHINESE)),
    _Page("Shift-JIS", "cp932", lambda word: odd_in_ideographs(word, "cp932", _JAPANESE)),
    _Page("EUC-KR", "cp949", lambda word: odd_in_ideographs(word, "euc_kr", _KOREAN)),
    _Page("Windows-1251", "cp1251", odd_in_cyrillic),
)
_WESTERN, _GBK, *_, _CYRILLIC = _PAGES
_UTF8 = _Page("UTF-8", "utf-8", lambda _: 0)
# What Windows saves under these names has more characters than Python's codecs of them.
_WIDER = {"shift_jis": "cp932", "gb2312": "gbk", "euc_kr": "cp949"}


def codec_of(name: str) -> str:
    """Python's name for an encoding of text. Any other name is a `LookupError`."""
    try:
        "a".encode(name)
    except ValueError as error:
        raise LookupError(name) from error
    return _WIDER.get(codec := codecs.lookup(name).name, codec)


def _words(content: bytes) -> list[bytes]:
    """The distinct words that are not ASCII, which are all the evidence that there is."""
    words: dict[bytes, None] = {}
    for end in _WORD_END.finditer(content):
        start, *_ = _WORD_START.findall(content, max(0, end.start() - _LONGEST_START), end.start())
        words[start + end[0]] = None
        if len(words) == _MOST_WORDS:
            break
    return list(words)


def _decoded(content: bytes, codec: str) -> str | None:
    try:
        return content.decode(codec)
    except UnicodeError:
        return None


def _oddness(words: Sequence[bytes], page: _Page) -> float | None:
    """The share of the characters beyond ASCII that are out of place. None if it cannot decode."""
    if (text := _decoded(b" ".join(words), page.codec)) is None:
        return None
    return sum(map(page.count_odd, text.split(" "))) / max(1, sum(not c.isascii() for c in text))


class _Guess(NamedTuple):
    page: _Page
    is_plausible: bool
    # Others that give as good a reading.
    rivals: Sequence[_Page] = ()


def _guess(words: Sequence[bytes]) -> _Guess | None:
    from charset_normalizer import from_bytes

    odd = {page: share for page in _PAGES if (share := _oddness(words, page)) is not None}
    if not odd:
        return None
    likely = [page for page in odd if odd[page] < min(odd.values()) + _CLEARLY_ODDER]
    chaos = dict.fromkeys(likely, 0.0)
    for page in likely if len(likely) > 1 else ():
        match = from_bytes(b" ".join(words), cp_isolation=[page.codec], threshold=1.0).best()
        chaos[page] = 1.0 if match is None else match.chaos
    likely = [page for page in likely if chaos[page] < min(chaos.values()) + _CLEARLY_MESSIER]
    best, *rivals = sorted(likely, key=odd.__getitem__)
    if best is _CYRILLIC and _WESTERN in odd and all(len(word) == 1 for word in words):
        rivals = [_WESTERN]  # Letters that stand alone, as in Ä1, show no language.
    text = b" ".join(words).decode(best.codec)
    rivals = [page for page in rivals if b" ".join(words).decode(page.codec) != text]
    return _Guess(best, odd[best] <= _MOST_ODDNESS, rivals)


def _is_damaged_utf8(content: bytes, is_plausible_otherwise: bool) -> bool:
    """A few legacy characters are valid UTF-8 by chance, but not most of them."""
    text = b" ".join(_words(content)).decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    valid = sum(not character.isascii() for character in text) - invalid
    return valid >= (4 if is_plausible_otherwise else 1) * invalid


def _may_be_gbk(words: Sequence[bytes]) -> bool:
    """Whether valid UTF-8 makes no word, and is everyday Chinese in GBK: è is 猫 there."""
    return _oddness(words, _GBK) == 0 and not any(is_a_word(word.decode()) for word in words)


def _telling_word(words: Sequence[bytes], guess: _Guess) -> bytes:
    """One that another code page would read otherwise."""
    other = guess.rivals[0] if guess.rivals else _WESTERN
    differing = (w for w in words if _decoded(w, guess.page.codec) != _decoded(w, other.codec))
    return next(differing, words[0])


def _foreign_contents(paths: Iterable[Path]) -> Iterator[tuple[Path, bytes]]:
    """The small files that are not ASCII."""
    for path in paths:
        with suppress(OSError):
            is_small = path.is_file() and path.stat().st_size <= _PEER_BYTES
            if is_small and not (content := path.read_bytes()).isascii():
                yield path, content


@dataclass
class CodePages:
    """Decodes the files of one dataset, and remembers which of them were not Unicode."""

    asked: str | None = None
    # Files of one suffix were saved by one program, so each adds to the evidence about the others.
    peers: Sequence[Path] = ()
    _shared: dict[str, _Guess | None] = field(default_factory=dict)
    _guessed: dict[Path, tuple[_Guess, bytes]] = field(default_factory=dict)
    # What was left as UTF-8 though it may be GBK, and the first file with each.
    _suspects: dict[str, Path] = field(default_factory=dict)

    def decode(self, path: Path, content: bytes) -> str:
        """The text of a file that has no byte-order mark."""
        if content.isascii():
            return content.decode()
        text = _decoded(content, "utf-8")
        if self.asked:
            return self._as_asked(path, content, text, self.asked)
        guess = self._guess_of_peers(path.suffix.lower())
        words = _words(content)
        if text is not None and not (guess and _oddness(words, guess.page) == 0):
            guess = self._guess_of_chance(path, content, words)
            if guess is None:
                return text
        if guess is None or _oddness(words, guess.page) is None:
            guess = _guess(words)
        legacy = guess and _decoded(content, guess.page.codec)
        if not guess or not legacy or b"\0" in content.rstrip(b"\0"):
            raise InputError(f"{path}: not text in UTF-8 or a usual code page; {_ADVICE}")
        if text is None and _is_damaged_utf8(content, guess.is_plausible):
            line = content.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
            raise InputError(f"{path}: line {line} is not UTF-8, though other text is; {_ADVICE}")
        self._guessed[path] = guess, _telling_word(words, guess)
        return legacy

    def _guess_of_chance(self, path: Path, content: bytes, words: Sequence[bytes]) -> _Guess | None:
        """GBK, if other files show that this one is valid UTF-8 only by chance."""
        if not _may_be_gbk(words):
            return None
        known, suffixes = self._signs_of_gbk
        if any(word.decode(_GBK.codec) in known for word in words):
            return _Guess(_GBK, True)
        if path.suffix.lower() in suffixes and not _DECLARES_UTF8.match(content):
            return _Guess(_GBK, True, [_UTF8])
        for word in words:
            self._suspects.setdefault(word.decode(), path)
        return None

    @cached_property
    def _signs_of_gbk(self) -> tuple[set[str], set[str]]:
        """The words of every file, and the suffixes of those in GBK. A sample could miss them."""
        known: set[str] = set()
        legacy: dict[str, dict[bytes, None]] = {}
        for path, content in _foreign_contents(self.peers):
            words, is_unicode = _words(content), _decoded(content, "utf-8") is not None
            known.update(word.decode("utf-8" if is_unicode else "gbk", "replace") for word in words)
            if not is_unicode:
                legacy.setdefault(path.suffix.lower(), {}).update(dict.fromkeys(words))
        guesses = {suffix: _guess(list(words)[:_MOST_WORDS]) for suffix, words in legacy.items()}
        return known, {s for s, g in guesses.items() if g and g.is_plausible and g.page is _GBK}

    def _as_asked(self, path: Path, content: bytes, text: str | None, codec: str) -> str:
        """UTF-8 stays UTF-8, unless it is so by chance: 猫 in GBK is è in UTF-8."""
        pages = (page for page in _PAGES if page.codec == codec)
        if text is not None and not any(_oddness(_words(content), page) == 0 for page in pages):
            return text
        if (legacy := _decoded(content, codec) or text) is None:
            raise InputError(f"{path}: not {codec} text, which --encoding says that it is")
        return legacy

    def _guess_of_peers(self, suffix: str) -> _Guess | None:
        """The code page that most of the files beyond ASCII seem to be in, if there is one."""
        if suffix not in self._shared:
            paths = [path for path in self.peers if path.suffix.lower() == suffix]
            sample = paths[:: len(paths) // _MOST_PEERS + 1]
            foreign = [content for _, content in _foreign_contents(sample)]
            legacy = [content for content in foreign if _decoded(content, "utf-8") is None]
            is_usual = 2 * len(legacy) >= len(foreign) > 1
            guess = _guess(_words(b" ".join(legacy))) if is_usual else None
            self._shared[suffix] = guess if guess and guess.is_plausible else None
        return self._shared[suffix]

    def report(self, problems: Problems, unused: Container[Path] = ()) -> None:
        """Name the code page of each file that one was guessed for."""
        for path, ((page, is_plausible, rivals), word) in self._guessed.items():
            if path in unused:
                continue
            if is_plausible and not rivals:
                cause = f"not UTF-8, and read as {page.name}; --encoding names another code page"
                problems.note(cause, path, repr(word.decode(page.codec)))
                continue
            texts: dict[str, str] = {}
            for each in (page, *rivals):
                texts.setdefault(word.decode(each.codec, "replace"), each.name)
            readings = (f"{text!r} in {name}" for text, name in texts.items())
            cause = f"read as {page.name}, but its bytes do not settle the encoding; {_ADVICE}"
            problems.doubt(cause, path, " or ".join(readings))

    def report_classes(self, problems: Problems, classes: Sequence[str]) -> None:
        """Name the classes that may be GBK, where no file settled it."""
        is_alphabet = sum(len(name) == 1 for name in classes) >= _LEAST_LETTERS
        has_gbk = any(guess.page is _GBK for guess, _ in self._guessed.values())
        for name in (name for name in classes if name in self._suspects):
            other = name.encode().decode(_GBK.codec)
            cause = "read as UTF-8, but may be GBK; --encoding gbk or --encoding utf-8 settles it"
            detail = f"{name!r} in UTF-8 or {other!r} in GBK"
            if has_gbk or other in classes:
                problems.doubt(cause, self._suspects[name], detail)
            elif not is_alphabet:
                problems.note(cause, self._suspects[name], detail)


_ACTIVE: ContextVar[CodePages | None] = ContextVar("code pages", default=None)


@contextmanager
def code_pages(asked: str | None = None) -> Iterator[CodePages]:
    """Within the block, text files are decoded together, and in `asked` if they are not Unicode."""
    try:
        pages = CodePages(None if asked is None else codec_of(asked))
    except LookupError as error:
        known = ", ".join(page.name for page in _PAGES)
        raise InputError(f"--encoding {asked!r} is not a code page, such as {known}") from error
    token = _ACTIVE.set(pages)
    try:
        yield pages
    finally:
        _ACTIVE.reset(token)


def decode_unmarked(path: Path, content: bytes) -> str:
    """UTF-8, or else a legacy code page. Outside `code_pages`, a guess is a warning."""
    if active := _ACTIVE.get():
        return active.decode(path, content)
    pages, problems = CodePages(), Problems()
    text = pages.decode(path, content)
    pages.report(problems)
    problems.warn()
    return text
