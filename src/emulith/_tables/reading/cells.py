"""What a cell holds: a number, the mark of a failed run, or a word."""

import math
import re

_FAILURE = re.compile(
    r"|(?-i:NA|na)|n/a|n\.a\.|<na>|null|none|missing|\*+|[+-]?nan(\(\w*\)|q)?"
    r"|[+-]?1[.,]#(ind|qnan|snan)0*|#(n/a|na|nv|div/0!|value!|num!|ref!|name\?|null!)",
    re.IGNORECASE,
)
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}'\u2019 \xa0\u2009\u202f]\d{{3}})+"
    return re.compile(
        rf"(?P<sign>[+\-\u2212]?)(?=[{decimal}]?\d)(?P<whole>{grouped}|\d*)"
        rf"(?:[{decimal}](?P<fraction>\d*))?"
        # Fortran drops the letter from an exponent of three digits: 0.1234-100.
        rf"(?:[eEdD](?P<power>[+\-\u2212]?\d+)|(?<=\d{{4}})(?P<bare>[+-]\d{{3}}))?"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value: NaN for a failed run, and None for a word."""
    cell = cell.strip()
    if found := _NUMBER[decimal].fullmatch(cell):
        if found["bare"] and not found["fraction"]:
            return None
        whole = re.sub(r"\D", "", found["whole"])
        power = found["power"] or found["bare"] or 0
        plain = f"{found['sign']}{whole}.{found['fraction'] or 0}e{power}"
        return float(plain.replace("\u2212", "-"))
    if _FAILURE.fullmatch(cell):
        return math.nan
    return float(cell) if re.fullmatch(r"(?ai)[+-]?inf(inity)?", cell) else None


def is_failure(cell: str) -> bool:
    return _FAILURE.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not is_failure(cell) and any(to_number(cell, mark) is not None for mark in ".,")


def is_word(cell: str) -> bool:
    return not is_failure(cell) and not is_number(cell)


def escape_formula(text: str) -> str:
    """Text behind an apostrophe, if a spreadsheet would otherwise run it."""
    return f"'{text}" if _FORMULA.match(text) and not is_number(text) else text


def unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
