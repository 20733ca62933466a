"""The look that all figures share."""

from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#D55E00", "#009E73", "#0072B2", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#000000")
# Dots per inch: sharp on a screen, while the files stay small.
FIGURE_DPI = 130
# The grid is faint and thin, so that it stays behind the data.
GRID_OPACITY = 0.25
GRID_WIDTH = 0.6


def literal(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def tidy(axes: Axes) -> None:
    """Open the frame at the top and right, and add a faint grid."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=GRID_OPACITY, linewidth=GRID_WIDTH)
