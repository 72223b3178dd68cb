"""Which names a pattern stands for."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from emulith._errors import listing, warn
from emulith._tables.names import name_key


def matching(patterns: Sequence[str], names: Sequence[str], *, tell: bool = False) -> list[str]:
    """The names that any pattern stands for, in their own order.

    A pattern is an exact name, or failing that a name in any case and spacing, or else a glob.
    With `tell`, a warning lists the names that a glob passed over for their letter case.
    """
    chosen = set(patterns).intersection(names)
    if loose := {name_key(pattern) for pattern in patterns if pattern not in chosen}:
        keys = {name: name_key(name) for name in names}
        chosen.update(name for name, key in keys.items() if key in loose)
        globs = [p for p in patterns if p not in chosen and re.search(r"[*?\[]", p)]
        known = set(keys.values())
        for glob in (glob for glob in globs if name_key(glob) not in known):
            key = name_key(glob)
            fitting = [name for name in names if fnmatchcase(keys[name], key)]
            meant = _meant(glob, fitting)
            chosen.update(meant)
            if tell and (passed := [name for name in fitting if name not in meant]):
                warn(f"{glob!r} leaves out {listing(passed)}, in another letter case.")
    return [name for name in names if name in chosen]


def _meant(glob: str, fitting: list[str]) -> set[str]:
    """If some names fit in the glob's own case, those and their series: with `day*`, `Day2` goes
    with `day1`, but with `t*`, `THP` does not go with `t1`."""
    series = {_series(name) for name in fitting if fnmatchcase(name, glob.strip())}
    return {name for name in fitting if not series or _series(name) in series}


def _series(name: str) -> str:
    return re.sub(r"\d+", "0", name_key(name))
