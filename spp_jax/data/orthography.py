"""How many of a word's characters are out of place in its script, as a wrong decoding's are."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence

_PUNCTUATION = "\u2018\u2019“”„«»\u2013—…•°€£§©®™±\u00d7µ²³№\xa0"
_CYRILLIC_VOWEL = "[аеёиоуыэюяіїє]"
# A French word, and the sign for a diameter.
_LONE_LETTERS = ("à", "Ø", "ø")


def _is_cased_as_a_word(letters: str) -> bool:
    letters = letters.replace("ß", "")
    return letters[1:] == letters[1:].lower() or letters.isupper()


def _is_punctuation(sign: str, word: str) -> bool:
    """Signs that stand in a row, or inside a word, are the letters of some other code page."""
    is_inside = re.search(rf"[^\W_]{sign}[^\W_]", word) and sign not in "\u2019\u2013—\xa0\u00d7"
    is_stray = re.search(r"[^\x00-\x7f\w]{2}|[^\W_][µ§£№]", word)
    return sign in _PUNCTUATION and not is_inside and not is_stray


def _odd_in_alphabet(word: str, is_usual: Callable[[str], bool]) -> int:
    runs = re.findall(r"[^\W\d_²³¹¼½¾µ]+", word)
    odd = "".join(run for run in runs if not (is_usual(run) and _is_cased_as_a_word(run)))
    letters = set("".join(runs))
    signs = [sign for sign in word if not sign.isascii() and sign not in letters]
    return sum(not c.isascii() for c in odd) + sum(not _is_punctuation(c, word) for c in signs)


def odd_in_western(word: str) -> int:
    """Accents are sprinkled among plain letters."""

    def is_usual(run: str) -> bool:
        has_plain = run in _LONE_LETTERS or re.search("[A-Za-z]", run)
        return bool(has_plain and not re.search(r"[^\x00-\x7f]{3}", run))

    return _odd_in_alphabet(word, is_usual)


def odd_in_cyrillic(word: str) -> int:
    """A word has no Latin letter, and neither begins with a soft sign nor lacks a vowel."""

    def is_usual(run: str) -> bool:
        has_vowel = re.search(_CYRILLIC_VOWEL, run.lower()) or len(run) < 3 or run.isupper()
        is_cyrillic = re.fullmatch("(?![ъыь])[\u0430-\u044fё\u0456їєґў]+", run.lower())
        return bool(is_cyrillic and has_vowel)

    # A whole word may be joined to a Latin one, as in a file's name.
    joints = "(?<=[A-Za-z])(?=[\u0410-\u044f]{4})|(?<=[\u0410-\u044f]{4})(?=[A-Za-z])"
    return _odd_in_alphabet(re.sub(joints, "_", word), is_usual)


def odd_in_ideographs(word: str, codec: str, common: Sequence[tuple[int, int]]) -> int:
    """The standards put the characters of everyday use in ranges of their own."""

    def is_common(character: str) -> bool:
        code = int.from_bytes(character.encode(codec, "replace"))
        return any(low <= code <= high for low, high in common)

    amid_latin = re.findall(r"(?<=[a-z])[^\x00-\x7f](?=[a-z])|(?<=[a-z]{2})[^\x00-\x7f]$", word)
    return len(amid_latin) + sum(not c.isascii() and not is_common(c) for c in word)


def is_a_word(word: str) -> bool:
    """In any alphabet: Latin with accents, or several letters of one other script.

    >>> [is_a_word(word) for word in ("école", "дом", "è", "ʯͷ")]
    [True, True, False, False]
    """
    scripts = [unicodedata.name(c, "?").split()[0] for c in word if not c.isascii()]
    is_one_script = len(scripts) > 1 and len(set(scripts)) == 1 and scripts[0] != "LATIN"
    return is_one_script or not odd_in_western(word)
