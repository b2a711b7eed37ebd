"""What all figures share: the theme, colours, sizes and safe labels."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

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
BLUE = "#0072b2"
SKY = "#56b4e9"
GREEN = "#009e73"
ORANGE = "#e69f00"
RED = "#d55e00"
PINK = "#cc79a7"
INDIGO = "#332288"
WINE = "#882255"
OLIVE = "#999933"
GREY = "#8c8c8c"

# In points. They shrink in a narrow figure, but never below what a journal accepts.
_SIZES = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.labelsize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8.5,
    "figure.titlesize": 10.5,
    "figure.labelsize": 9,
    "lines.linewidth": 1.3,
    "lines.markersize": 5.5,
}
_RC = {
    "font.family": "DejaVu Sans",  # ships with matplotlib, so figures look the same on every machine
    "legend.frameon": False,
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
    "image.cmap": SEQUENTIAL,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "lagtorch",
}
# Without dates, the same results give the same bytes.
_METADATA = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


class _Options(NamedTuple):
    width: float | None
    titles: bool


_OPTIONS: ContextVar[_Options] = ContextVar("figure options")


def plain(text: object, limit: int = 44) -> str:
    """Make a user's text safe as a label: one line, never read as mathematics, cut in the middle if long."""
    line = "".join(character if character.isprintable() else " " for character in str(text))
    if len(line) > limit:
        line = line[: limit // 2] + "…" + line[-(limit // 2 - 1) :]
    # Legends hide labels that start with an underscore.
    return (" " if line.startswith("_") else "") + line.replace("$", r"\$")


@contextmanager
def theme(width: float | None = None, titles: bool = True) -> Iterator[None]:
    """Draw and encode figures inside this. It ignores the user's matplotlib settings, and restores them.

    Args:
        width: The width of every figure in inches. By default each has its own.
        titles: Whether figures get a headline.
    """
    shrink = min(max((width or WIDTH) / 8, 0.7), 1)
    sizes = {name: shrink * size for name, size in _SIZES.items()}
    token = _OPTIONS.set(_Options(width, titles))
    try:
        with (
            matplotlib.style.context(["default", dict(sns.axes_style("ticks")), _RC, sizes]),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", message="Glyph .* missing from")
            yield
    finally:
        _OPTIONS.reset(token)


def text_scale() -> float:
    """Say how large text is under the current theme, as a share of its usual size."""
    return matplotlib.rcParams["font.size"] / _SIZES["font.size"]


def is_narrow() -> bool:
    """Say whether figures must fit in one column of a page, where the widest of them leave out some panels."""
    return (_OPTIONS.get().width or WIDTH) < 5


def new_figure(height: float, width: float = WIDTH, maps: bool = False) -> Figure:
    """Make a figure that pyplot does not know of, so that it needs no screen and no closing.

    Args:
        height: Its usual height in inches.
        width: Its usual width in inches. The theme's width takes its place, if there is one.
        maps: Whether its panels are square. It then keeps its shape at another width, and else room for its text.
    """
    wanted = _OPTIONS.get(_Options(None, True)).width or width
    stretch = wanted / width if maps else max(wanted / width, text_scale())
    size = (wanted, height * (stretch if wanted != width else 1))
    figure = Figure(figsize=size, dpi=DPI, layout=ConstrainedLayoutEngine(h_pad=0.06, w_pad=0.05))
    FigureCanvasAgg(figure)
    return figure


def headline(figure: Figure, text: str) -> None:
    """Write a title above the whole figure, unless the theme has none."""
    if _OPTIONS.get().titles:
        room = int(11 * figure.get_figwidth() / text_scale())
        lines = textwrap.wrap(text, room, max_lines=2, placeholder="…")
        figure.suptitle("\n".join(plain(line, room) for line in lines), x=0.008, ha="left", fontweight="bold")


def freeze_layout(figure: Figure) -> None:
    """Lay the figure out now and never again. Left alone, matplotlib draws it twice for every file."""
    engine = figure.get_layout_engine()
    if engine is not None and figure.axes:
        engine.execute(figure)
    figure.set_layout_engine(None)


def encode(figure: Figure, file_format: str = "png") -> bytes:
    """Return the content of a figure's file."""
    freeze_layout(figure)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, metadata=_METADATA.get(file_format))
    return buffer.getvalue()
