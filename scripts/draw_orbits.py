"""Redraws docs/orbits.png: a helix, a leaning axis and a curved detector, with their signs."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

SOURCE, DETECTOR, MARK = -3.0, 2.0, "tab:red"


def arrow(axes: Any, start: tuple[float, float], end: tuple[float, float], color: str = "black") -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": color})


def beam(axes: Any, title: str, ends: tuple[float, float]) -> None:
    """The source, and its rays to the detector's two ends."""
    axes.fill([SOURCE, ends[0], ends[0]], [0, ends[1], -ends[1]], color="gold", alpha=0.2)
    axes.plot(SOURCE, 0, "o", color="black")
    axes.text(SOURCE, -0.45, "source", ha="center")
    axes.set(title=title, xlim=(-3.7, 3.4), ylim=(-2.5, 2.5), aspect="equal")
    axes.set_axis_off()


def side_view(axes: Any, title: str, lean: float, outline: np.ndarray) -> None:
    beam(axes, title, (DETECTOR, 1.5))
    axes.plot([DETECTOR] * 2, [-1.5, 1.5], color="black", linewidth=3)
    arrow(axes, (2.3, -0.6), (2.3, 0.6))
    axes.text(2.45, 0, "higher\nrows", va="center")
    turn = np.array([[np.cos(lean), np.sin(lean)], [-np.sin(lean), np.cos(lean)]])
    axes.fill(*turn @ (outline[:, None] * [[-1, 1, 1, -1], [-1, -1, 1, 1]]), color="lightsteelblue")
    axes.plot(*turn @ [[0, 0], [-2.2, 2.2]], "k-.", linewidth=1)


if __name__ == "__main__":
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    helix, leaning, curved = figure.subplots(1, 3)
    side_view(helix, "Helix, from the side", 0, np.array([0.45, 1.9]))
    arrow(helix, (-0.75, 0.8), (-0.75, 1.9), MARK)
    helix.text(-0.9, 1.45, "pitch > 0:\ntravel in\none turn", color=MARK, ha="right", va="center")

    side_view(leaning, "Leaning axis, from the side", 0.55, np.array([1.1, 0.12]))
    leaning.plot([0, 0], [0, 2.2], "k:", linewidth=1)
    arrow(leaning, (0, 1.8), (0.94, 1.53), MARK)
    leaning.text(0.1, 2.05, "lean > 0", color=MARK)

    radius, angles = DETECTOR - SOURCE, np.linspace(-0.42, 0.42, 50)
    beam(curved, "Curved detector, along the axis", (SOURCE + radius * np.cos(0.42), radius * np.sin(0.42)))
    curved.plot(SOURCE + radius * np.cos(angles), radius * np.sin(angles), color=MARK, linewidth=3)
    curved.fill(0.8 * np.cos(np.linspace(0, 7)), 0.8 * np.sin(np.linspace(0, 7)), color="lightsteelblue")
    curved.plot(0, 0, "k+")
    curved.text(2.2, 0, "an arc\nabout the\nsource", color=MARK, va="center")
    figure.savefig(Path(__file__).parents[1] / "docs/orbits.png", dpi=90)
