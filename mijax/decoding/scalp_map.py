"""A value for each channel, drawn on the head."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Circle
from matplotlib.tri import Triangulation
from scipy.spatial.distance import pdist

from mijax.trials.positions import flattened, lie_on_a_line, placed

FEWEST_TO_FILL, MOST_NAMED = 12, 10
LONGEST_SIDE = 0.75  # No colour is claimed between electrodes that lie further apart, in radii of the head.
ROOM_FOR_A_NAME = 0.28
COLOUR_MAP, SIGNED_COLOUR_MAP = "Blues", "RdBu_r"


def fills(points: np.ndarray) -> bool:
    """Whether there are enough electrodes, spread in both directions, to colour the space between them."""
    return len(points) >= FEWEST_TO_FILL and not lie_on_a_line(points)


def draw_scalp(axes: Any, values: Mapping[str, float], most: float, signed: bool = False) -> Any:
    """Of the channels with a known position, on a scale to `most` from 0 or, if `signed`, from its negative.

    It returns what a colour bar needs.
    """
    known = placed(list(values))
    points, heights = flattened(np.array(list(known.values()))), np.array([values[name] for name in known])
    style = {"cmap": SIGNED_COLOUR_MAP if signed else COLOUR_MAP, "norm": Normalize(-most * signed, most)}
    axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.9, zorder=1.5))
    axes.plot([-0.12, 0, 0.12], [0.993, 1.13, 0.993], color="black", linewidth=0.9)
    size = min(0.36, 0.92 * pdist(points).min(initial=1))
    if filled := fills(points):
        mesh = Triangulation(*points.T)
        corners = points[mesh.triangles]
        mesh.set_mask(np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1) > LONGEST_SIDE)
        axes.tripcolor(mesh, heights, shading="gouraud", rasterized=True, **style)
        size = min(size, 0.09)
    placing = {"units": "xy", "offsets": points, "offset_transform": axes.transData}
    discs = EllipseCollection(
        size, size, 0, array=heights, edgecolors="#555555", linewidths=0.4, zorder=2, **placing, **style
    )
    axes.add_collection(discs)
    if not filled and len(known) <= MOST_NAMED:
        for name, point, height in zip(known, points, heights, strict=True):
            if size > ROOM_FOR_A_NAME:
                axes.text(
                    *point,
                    name,
                    ha="center",
                    va="center",
                    fontsize=6 if signed else 8,
                    color="white" if abs(height) > 0.6 * most else "black",
                )
            else:  # Beside a small disc, the name stands on the side that faces away from the others.
                up = point[1] >= np.median(points[:, 1])
                axes.text(
                    point[0],
                    point[1] + (0.6 if up else -0.6) * size,
                    name,
                    ha="center",
                    va="bottom" if up else "top",
                    fontsize=6,
                )
    reach = max(1.17, np.abs(points).max() + size)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
    return discs
