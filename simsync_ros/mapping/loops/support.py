"""How much of a keyframe's view bears a pose out.

Matches are not counted, since one printed box can have more of them than the room around it. The
image is cut into cells, and each weighs as much as the surface that it shows.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex

# Shares of the view: for a pose by itself, and for one that the motion or a user suggests
BROAD, FAIR = 0.5, 0.3

_COLUMNS, _ROWS = 8, 6
_FEWEST_POINTS = 2  # of a cell that has texture
_FARTHEST = 2.5  # median depths, beyond which a cell gains no more weight


@dataclass(frozen=True, eq=False)
class Support:
    """The cells of a view that have matches."""

    cells: Array  # (_ROWS * _COLUMNS,) bool
    share: float  # of the textured surface in view
    area: float  # of their surface, in the square of the vertex's unit

    @classmethod
    def of(cls, vertex: Vertex, edges: Iterable[Edge]) -> "Support":
        """What some edges, which all end in the vertex, have matched of its view."""
        camera, points = vertex.camera, vertex.keyframe.points
        own, matched = cells_of(camera, points), np.zeros(_ROWS * _COLUMNS, bool)
        for edge in edges:
            matched[own[edge.new_in_old.sightings.indices]] = True
            matched[cells_of(camera, edge.old_in_new.sightings.pixels)] = True
        counts = np.bincount(own, minlength=len(matched))
        nearness = np.bincount(own, vertex.inverse_depths, len(matched)) / counts.clip(1)
        depths = 1 / nearness.clip(1 / (_FARTHEST * vertex.median_depth))
        areas = (counts >= _FEWEST_POINTS) * view_area(camera, 1.0) * depths**2 / len(matched)
        area = float(areas[matched].sum())
        return cls(matched, area / (float(areas.sum()) or 1.0), area)


def cells_of(camera: Camera, pixels: Array) -> Array:
    """The cell (n,) of each pixel (n, 2)."""
    shape = np.array([_COLUMNS, _ROWS])
    column, row = (pixels * shape / (camera.width, camera.height)).astype(int).clip(0, shape - 1).T
    return row * _COLUMNS + column


def view_area(camera: Camera, depth: float) -> float:
    """That of a wall which fills the view at a depth."""
    return camera.width / camera.fx * camera.height / camera.fy * depth**2
