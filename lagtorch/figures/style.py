"""What all figures share: the theme, colour maps, each filter's colour and marker, and safe labels."""

import io
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import seaborn as sns
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

WIDTH = 9.0  # inches: a full-width figure
DPI = 150
INK = "#1a1a1a"  # the truth, and text
GUIDE = "#777777"  # reference lines
DIVERGING = "RdBu_r"  # signed fields; give it limits that are symmetric about zero
SEQUENTIAL = "mako_r"  # magnitudes, light at zero
ERROR = "Purples"  # sizes of errors, light at zero

# From the colour-blind-safe schemes of Okabe and Ito, and of Paul Tol.
BLUE, SKY, GREEN, ORANGE, RED, PINK = "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
INDIGO, WINE, OLIVE, GREY = "#332288", "#882255", "#999933", "#8c8c8c"


class Look(NamedTuple):
    color: str
    marker: str


# No pair occurs twice, and the filters of one experiment differ in both colour and marker.
_LOOKS = {
    "enkbf": Look(BLUE, "o"),
    "enkbf_reduced": Look(SKY, "v"),
    "ekf": Look(INDIGO, "P"),
    "particle": Look(WINE, "*"),
    "lsm": Look(RED, "s"),
    "lsm_reduced": Look(ORANGE, "^"),
    "lsm_2d": Look(PINK, "D"),
    "lsm_2d_wide": Look(WINE, "d"),
    "lsm_swept": Look(GREEN, "p"),
    "lsm_ml": Look(WINE, "h"),
    "lsm_climate": Look(ORANGE, ">"),
    "exact": Look(INDIGO, "o"),
    "smoother": Look(BLUE, "*"),
    "diagonal": Look(ORANGE, "D"),
    "constant": Look(GREEN, "^"),
    "random": Look(SKY, "s"),
    "random_rescaled": Look(PINK, "v"),
    "free_run": Look(OLIVE, ">"),
    "tracer_mean": Look(OLIVE, "<"),
    "climatology": Look(GREY, "*"),
}
_SPARE_LOOKS = [
    Look(color, marker)
    for color in (BLUE, SKY, GREEN, ORANGE, RED, PINK, INDIGO, WINE, OLIVE)
    for marker in "*dHh<>"
    if Look(color, marker) not in _LOOKS.values()
]

_RC = {
    "font.family": "DejaVu Sans",  # ships with matplotlib, so figures look the same on every machine
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.labelsize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "figure.titlesize": 10.5,
    "figure.labelsize": 9,
    "text.color": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.titley": 1.0,  # a fixed place saves measuring every axis for each title
    "axes.titlepad": 4,
    "axes.formatter.useoffset": False,
    "xtick.major.size": 3,
    "ytick.major.size": 3,
    "xtick.major.width": 0.7,
    "ytick.major.width": 0.7,
    "grid.color": "#e8e8e8",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 5.5,
    "image.cmap": SEQUENTIAL,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "lagtorch",
}
# Without dates, the same results give the same bytes.
_METADATA: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def look(filter_name: str) -> Look:
    """A filter's colour and marker. They depend on its name alone, so they are the same in every figure."""
    return _LOOKS.get(filter_name) or _SPARE_LOOKS[zlib.crc32(ascii(filter_name).encode()) % len(_SPARE_LOOKS)]


def plain(text: object, limit: int = 44) -> str:
    """A user's text as a plot label: one line, never read as mathematics, cut in the middle if long."""
    line = "".join(character if character.isprintable() else " " for character in str(text))
    if len(line) > limit:
        line = line[: limit // 2] + "…" + line[-(limit // 2 - 1) :]
    # Legends hide labels that start with an underscore.
    return (" " if line.startswith("_") else "") + line.replace("$", r"\$")


@contextmanager
def theme() -> Iterator[None]:
    """Draw and encode figures inside this. It ignores the user's matplotlib settings, and restores them."""
    with matplotlib.style.context(["default", dict(sns.axes_style("ticks")), _RC]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """A figure that pyplot does not know of: it needs no screen and no closing."""
    figure = Figure(figsize=(width, height), dpi=DPI, layout=ConstrainedLayoutEngine(h_pad=0.06, w_pad=0.05))
    FigureCanvasAgg(figure)
    return figure


def freeze_layout(figure: Figure) -> None:
    """Lay the figure out now and never again. Left alone, matplotlib draws it twice for every file."""
    engine = figure.get_layout_engine()
    if engine is not None and figure.axes:
        engine.execute(figure)
    figure.set_layout_engine(None)


def encode(figure: Figure, file_format: str = "png") -> bytes:
    freeze_layout(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, metadata=_METADATA.get(file_format))
    return buffer.getvalue()
