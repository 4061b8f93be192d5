"""What the figures share: their size, their colours, and their file format."""

import io

from matplotlib.figure import Figure

INK = "#08519c"  # dark blue, for measurements
SHADES = ("#c6dbef", "#6baed6")  # light and medium blue, for regions and bands
ACCENT = "#cb181d"  # red, for what a measurement is compared with
MARGINS_IN = (0.85, 0.15, 0.55, 0.15)  # left, right, bottom, top


def canvas(width_in: float = 5.0, height_in: float = 3.8) -> Figure:
    """Return an empty figure of this size. Its margins are fixed, since working them out would draw it twice."""
    left, right, bottom, top = MARGINS_IN
    figure = Figure(figsize=(width_in, height_in))
    figure.subplots_adjust(left / width_in, bottom / height_in, 1 - right / width_in, 1 - top / height_in)
    return figure


def png(figure: Figure) -> bytes:
    """Return the figure as the content of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def literal(name: str) -> str:
    """Escape the dollar signs in a name from a user's file, so that matplotlib does not read it as a formula."""
    return name.replace("$", r"\$")
