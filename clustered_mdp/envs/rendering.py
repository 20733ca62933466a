"""The picture of an episode that `render_mode="rgb_array"` gives."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from clustered_mdp.common.arrays import FloatArray

RENDER_METADATA = {"render_modes": ["rgb_array"], "render_fps": 4}

# Frames are 480 by 320 pixels: large enough to read, and small enough to keep one for each step.
FIGURE_INCHES = (4.8, 3.2)
DOTS_PER_INCH = 100
LINE_OPACITY = 0.7  # lets the lines of subjects show through each other
TIME_MARGIN = 0.2  # keeps the first and the last marker off the frame


def draw_trajectories(
    history: Sequence[FloatArray], title: str, last_time: int
) -> NDArray[np.uint8]:
    """A (height, width, 3) image with a line for each subject.

    Args:
        history: for each time so far, the (M,) values of one state variable.
        last_time: where the time axis ends.
    """
    # Matplotlib is slow to import, and only rendering needs it.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=FIGURE_INCHES, dpi=DOTS_PER_INCH, layout="constrained")
    axes = figure.add_subplot(xlabel="time", ylabel="state", title=title)
    axes.plot(history, marker=".", alpha=LINE_OPACITY)
    axes.set_xlim(-TIME_MARGIN, last_time + TIME_MARGIN)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    rgba = np.asarray(canvas.buffer_rgba())
    return rgba[..., :3].copy()
