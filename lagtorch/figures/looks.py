"""Each filter's colour and marker."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import seaborn as sns

from lagtorch.figures.style import BLUE, GREEN, GREY, INDIGO, OLIVE, ORANGE, PINK, RED, SKY, WINE

_VIOLET = "#9457d6"
_BROWN = "#7a4a12"
_TEAL = "#00c4c4"
# Plug-ins take their colours from the front, so those that built-in filters seldom need come first.
_COLOURS = ("#ee3377", _TEAL, "#225522", _VIOLET, _BROWN, WINE, GREEN, SKY, ORANGE, PINK, INDIGO, RED, BLUE, OLIVE)
_SPARE_MARKERS = "XdHh"


class Look(NamedTuple):
    color: str
    marker: str


# The filters that are published together differ in colour. Of others that share one, the first here keeps it.
_USUAL = {
    "enkbf": Look(BLUE, "o"),
    "enkbf_reduced": Look(SKY, "v"),
    "ekf": Look(INDIGO, "P"),
    "particle": Look(WINE, "*"),
    "enkf": Look(SKY, "^"),
    "etkf": Look(INDIGO, "D"),
    "denkf": Look(_VIOLET, "P"),
    "denkf_fixed": Look(SKY, "o"),
    "eakf": Look(PINK, "v"),
    "letkf": Look(BLUE, "h"),
    "esmda": Look(_BROWN, "X"),
    "enks": Look(WINE, "d"),
    "var4d": Look(GREEN, "X"),
    "neural": Look(_TEAL, "p"),
    "lsm": Look(RED, "s"),
    "lsm_reduced": Look(ORANGE, "^"),
    "lsm_2d": Look(PINK, "D"),
    "lsm_2d_wide": Look(_BROWN, "d"),
    "lsm_swept": Look(GREEN, "p"),
    "lsm_ml": Look(_VIOLET, "h"),
    "lsm_climate": Look(ORANGE, ">"),
    "exact": Look(INDIGO, "o"),
    "smoother": Look(BLUE, "*"),
    "diagonal": Look(ORANGE, "D"),
    "constant": Look(GREEN, "^"),
    "random": Look(SKY, "s"),
    "random_rescaled": Look(PINK, "v"),
    "tracer_mean": Look(OLIVE, "<"),
    "free_run": Look(OLIVE, ">"),
    "climatology": Look(GREY, "*"),
}


def assign_looks(filters: Iterable[str]) -> dict[str, Look]:
    """Give each of the filters that are drawn together a colour of its own: its usual one, if that is free."""
    names = set(filters)
    looks: dict[str, Look] = {}
    for name, usual in _USUAL.items():
        if name in names and all(usual.color != look.color for look in looks.values()):
            looks[name] = usual
    taken = {look.color for look in looks.values()}
    spare = [color for color in _COLOURS if color not in taken]
    others = sorted(names - looks.keys())
    spare += sns.husl_palette(max(len(others) - len(spare), 0)).as_hex()
    for name, color in zip(others, spare, strict=False):
        spare_marker = _SPARE_MARKERS[zlib.crc32(ascii(name).encode()) % len(_SPARE_MARKERS)]
        looks[name] = Look(color, _USUAL[name].marker if name in _USUAL else spare_marker)
    return looks
