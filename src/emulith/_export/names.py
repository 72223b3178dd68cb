"""Users' names as they can safely stand in C and in XML."""

import re
import unicodedata
from collections.abc import Iterable

_LONGEST = 40
"""Of the part of an identifier that comes from one name."""


def _spelt_out(match: re.Match[str]) -> str:
    return f"<U+{ord(match[0]):04X}>"


def comment(text: str) -> str:
    """Printable ASCII that cannot end or start a comment, splice a line or form a trigraph."""
    return re.sub(r"[^ -~]|\\|(?<=\*)/|/(?=\*)|(?<=\?)\?", _spelt_out, text)


def xml_name(text: str) -> str:
    """Without the characters that XML forbids, or that an attribute would turn into spaces."""
    forbidden = r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]"
    return re.sub(forbidden, _spelt_out, text) or "_"


def word(text: str) -> str:
    """The letters and digits, without accents and with underscores between. It may be empty."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[A-Za-z0-9]+", plain))[:_LONGEST].rstrip("_")


def distinct(names: Iterable[str]) -> list[str]:
    """The names in order, with a number added to any that has already been used."""
    names = list(names)
    taken, used, result = set(names), set(), []
    for name in names:
        unique, number = name, 1
        while unique in used or (number > 1 and unique in taken):
            number += 1
            unique = f"{name}_{number}"
        used.add(unique)
        result.append(unique)
    return result
