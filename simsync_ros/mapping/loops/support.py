"""How much of a keyframe's view bears a pose out.

Matches are not counted, since one printed box can have more of them than the room around it. The
image is cut into cells, and each weighs as much as the surface that it shows. A single
thing is small and in one place, whereas the room is spread over the view.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex

# Shares of the view: for a pose by itself, and for one that the motion or a user suggests
BROAD, FAIR = 0.33, 0.27
RIVAL = 0.75  # of the best pose's support, from which on another is as likely

_COLUMNS, _ROWS = 8, 6
_CELLS = _COLUMNS * _ROWS
_ENOUGH = 0.6  # of a cell's points. A few match by chance, as along an edge
_FEWEST_POINTS = 2  # of a cell that has texture
_FARTHEST = 2.5  # median depths, beyond which a cell gains no more weight


@dataclass(frozen=True, eq=False)
class Support:
    """The part of a view that is matched."""

    share: float  # of the textured surface in view, and less if that part is huddled together
    area: float  # of their surface, in the square of the vertex's unit

    @classmethod
    def of(cls, vertex: Vertex, edges: Iterable[Edge]) -> "Support":
        """What some edges, which all end in the vertex, have matched of its view."""
        camera, points = vertex.camera, vertex.keyframe.points
        own, found = _cells_of(camera, points), np.zeros(len(points))
        theirs = np.zeros(_CELLS)
        for edge in edges:
            found[edge.new_in_old.sightings.indices] = 1
            theirs += np.bincount(_cells_of(camera, edge.old_in_new.sightings.pixels), None, _CELLS)
        # Its own points may lack a depth, and then fit many a wrong pose. The map's do not.
        hits = np.minimum(np.bincount(own, found, _CELLS), theirs)
        counts = np.bincount(own, minlength=_CELLS)
        matched = (hits / (_ENOUGH * counts.clip(1))).clip(max=1) ** 2
        nearness = np.bincount(own, vertex.inverse_depths, _CELLS) / counts.clip(1)
        depths = 1 / nearness.clip(1 / (_FARTHEST * vertex.median_depth))
        areas = (counts >= _FEWEST_POINTS) * view_area(camera, 1.0) * depths**2 / _CELLS
        if not (area := float(areas @ matched)):
            return cls(0.0, 0.0)
        middles = (np.indices((_ROWS, _COLUMNS))[::-1].reshape(2, -1).T + 0.5) / (_COLUMNS, _ROWS)
        places = middles * (camera.width, camera.height)
        reach = _variance(places, areas * matched) / (_variance(places, areas) or 1.0)
        return cls(area / float(areas.sum()) * min(reach, 1.0), area)


def _cells_of(camera: Camera, pixels: Array) -> Array:
    """The cell (n,) of each pixel (n, 2)."""
    shape = np.array([_COLUMNS, _ROWS])
    column, row = (pixels * shape / (camera.width, camera.height)).astype(int).clip(0, shape - 1).T
    return row * _COLUMNS + column


def _variance(places: Array, weights: Array) -> float:
    offsets = places - np.average(places, axis=0, weights=weights)
    return float(np.average((offsets**2).sum(axis=1), weights=weights))


def view_area(camera: Camera, depth: float) -> float:
    """That of a wall which fills the view at a depth."""
    return camera.width / camera.fx * camera.height / camera.fy * depth**2
