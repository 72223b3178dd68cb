"""Recognising a second header line, of units or types."""

import re
from collections.abc import Sequence

from emulith._tables.reading.cells import is_failure, is_number

_PREFIXED = "m|g|s|A|K|mol|Hz|N|Pa|J|W|C|V|F|S|T|H|L|l|M|eV|bar|Wh|rad|Gy|Sv|Bq|cal|pc|b|t|Ω|yr"
_PLAIN = (
    r"%|‰|°[CFK]?|℃|å|\$|€|£|deg(rees?)?_?[CFK]?|celsius|kelvin|sec(ond)?s?|min(ute)?s?|h|hrs?"
    r"|hours?|d|days?|years?|met(er|re)s?|in|ft|lbf?|lbs|psi|ksi|atm|torr|rpm|pp[mb]|db|ohms?|wt"
    r"|vol|eq|equiv|a\.?u\.?|usd|eur|gbp|mph|counts?|units?|unitless|dimensionless|fraction"
    r"|percent|ratio"
)
_FACTOR = rf"(?:[fpnuµμmcdhkMGT]?(?:{_PREFIXED})|(?i:{_PLAIN}))(?:\^|\*\*)?[-⁻]?[\d¹²³]?"
_UNIT = re.compile(rf"(?:1|{_FACTOR})(?:[/*·. ]\(?{_FACTOR}\)?|%){{0,5}}")
_TYPE = re.compile(
    r"[\[(<{].*[\])>}]|-+|(u?int|float|real|[ifu])(8|16|32|64)|int|float|real|integer|double|dbl"
    r"|num(ber|eric)?|str(ing)?|text|chr|character|object|factor|bool(ean)?|logical|categor(y|ical)"
    r"|continuous|discrete|nominal|ordinal|type|(meta)?data|input|output|parameter|response",
    re.IGNORECASE,
)


def are_units(cells: Sequence[str]) -> bool:
    """Whether the cells are mostly units or types, and none is a measurement."""
    filled = [cell for cell in cells if not is_failure(cell) and cell != "1"]
    known = sum(bool(_TYPE.fullmatch(cell) or _UNIT.fullmatch(cell)) for cell in filled)
    return known > len(filled) / 2 and not any(map(is_number, filled))
