"""What the figures share: their size, their colours, and their file format."""

import io

from matplotlib.figure import Figure

INK, SHADES, ACCENT = "#08519c", ("#c6dbef", "#6baed6"), "#cb181d"
MARGINS_IN = (0.85, 0.15, 0.55, 0.15)  # left, right, bottom, top


def canvas(width_in: float = 5.0, height_in: float = 3.8) -> Figure:
    """The margins are fixed, since working them out would draw each figure twice."""
    figure, (left, right, bottom, top) = Figure(figsize=(width_in, height_in)), MARGINS_IN
    figure.subplots_adjust(left / width_in, bottom / height_in, 1 - right / width_in, 1 - top / height_in)
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def literal(name: str) -> str:
    """A name from a user's file, which matplotlib must not read as a formula."""
    return name.replace("$", r"\$")
