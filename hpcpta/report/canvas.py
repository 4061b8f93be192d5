"""What the figures share: their size, their colours, and their file format."""

import io
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from hpcpta.quantities import Matrix
from hpcpta.report.inputs import Sources
from hpcpta.report.journal import COLUMN_IN, IN_PRINT, PAGE_IN, journal_figure
from hpcpta.report.numbers import Numbers
from hpcpta.report.symbols import parameter_symbol

T = TypeVar("T")

INK = "#08519c"  # dark blue, for measurements
SHADES = ("#c6dbef", "#6baed6")  # light and medium blue, for regions and bands
ACCENT = "#cb181d"  # red, for what a measurement is compared with
MARGINS_IN = (0.85, 0.15, 0.55, 0.15)  # left, right, bottom, top
# The marker of an upper limit: a bar at the value, and an arrow down from it.
DOWN_ARROW = Path(
    [(-0.22, 0), (0.22, 0), (0, 0), (0, -0.62), (-0.14, -0.62), (0.14, -0.62), (0, -1), (-0.14, -0.62)],
    [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO, Path.CLOSEPOLY],
)
# The 90% interval of an amplitude that reaches its prior's floor, but has too few draws for a limit. It has no median.
UNBOUNDED: dict[str, Any] = {"color": "0.6", "label": "no lower bound (90%)"}
MOST_NAMES_ACROSS = 45  # of pulsars, that fit a page's width in legible type
WIDEST_COLUMN_IN = 6  # on the page. A wider figure takes both of a journal's columns


@dataclass(frozen=True)
class Plot:
    """A figure, and the numbers that it shows."""

    figure: Figure
    numbers: Numbers


Captioned = tuple[str, Plot, str]  # a name, a plot and a caption, which is "" where the page's template has it
FigureSet = Callable[[Sources, Mapping[str, Matrix]], Iterable[Captioned]]  # given a report's results and its draws


def canvas(width_in: float = 5.0, height_in: float = 3.8) -> Figure:
    """Return an empty figure of this size. Its margins are fixed, since working them out would draw it twice.

    Within `journal_style` it has the same shape at a journal's width, and its margins are worked out.
    """
    if IN_PRINT.get():
        is_wide = width_in > WIDEST_COLUMN_IN
        return journal_figure(height_in / width_in * (PAGE_IN if is_wide else COLUMN_IN), is_wide)
    left, right, bottom, top = MARGINS_IN
    figure = Figure(figsize=(width_in, height_in))
    figure.subplots_adjust(left / width_in, bottom / height_in, 1 - right / width_in, 1 - top / height_in)
    return figure


def set_margins(figure: Figure, **shares: float) -> None:
    """Change a canvas's fixed margins, as `subplots_adjust` takes them. In print there are none to change."""
    if not figure.get_layout_engine():
        figure.subplots_adjust(**shares)


def draw_limits(axes: Axes, x: Any, limits: Any, colour: str = INK, label: str = "", is_filled: bool = True) -> None:
    """Draw upper limits as bars with arrows down, and leave room below for those."""
    if len(x):
        size = 18 if IN_PRINT.get() else 24
        head = colour if is_filled else "white"
        style: dict[str, Any] = {"linestyle": "", "mew": 0.8, "color": colour, "mfc": head}
        axes.plot(x, limits, marker=DOWN_ARROW, ms=size, **style)
        if label:  # In a legend, the arrow's middle belongs on the line.
            axes.plot([], [], marker=DOWN_ARROW.transformed(Affine2D().translate(0, 0.5)), ms=7, label=label, **style)
        axes.set_ymargin(0.1)


def in_even_parts(items: Sequence[T], most: int) -> list[Sequence[T]]:
    """Split these items, in order, into as few parts as hold at most `most` each, and about equally many."""
    size = math.ceil(len(items) / math.ceil(len(items) / most))
    return [items[first : first + size] for first in range(0, len(items), size)]


def page_name(name: str, page: int) -> str:
    """Return the name of one page, counted from 1, of a figure that may go on over several."""
    return name if page == 1 else f"{name}_{page}"


def png(figure: Figure) -> bytes:
    """Return the figure as the content of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def literal(name: str) -> str:
    """Escape the dollar signs in a name from a user's file, so that matplotlib does not read it as a formula."""
    return name.replace("$", r"\$")


def wrapped(label: str, width: int = 32) -> str:
    """Return the label of a narrow panel, with a long name broken after an underscore."""
    middle = label.rfind("_", 0, width) + 1
    return f"{label[:middle]}\n{wrapped(label[middle:], width)}" if len(label) > width and middle else label


def file_names(names: Iterable[str]) -> dict[str, str]:
    """Return for each of these names a distinct stem of a file's name, which any disk, link and LaTeX can take."""
    stems: dict[str, str] = {}
    taken = set()
    for name in names:
        stem = plain = re.sub(r"^-|[^A-Za-z0-9_+-]", "_", name)[:80]
        count = 1
        while stem.lower() in taken:
            count += 1
            stem = f"{plain}-{count}"
        taken.add(stem.lower())
        stems[name] = stem
    return stems


def label_of(parameter: str) -> str:
    """Return the label of a parameter's axis. That of the background's amplitude has its reference frequency."""
    if parameter == "gw_log10_A":
        return f"{parameter_symbol(parameter)} at 1/yr"
    return parameter_symbol(parameter) or literal(parameter)
