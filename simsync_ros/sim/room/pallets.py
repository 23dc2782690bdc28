"""A printed load that stands in a scene, and may stand elsewhere on another day."""

import numpy as np

from simsync_ros.sim.room.layouts import box
from simsync_ros.sim.room.scene import Scene
from simsync_ros.sim.room.textures import Painter

_SIZE = np.array([1.2, 0.6, 1.3])
_TEXELS_PER_METRE = 160


def with_pallet(scene: Scene, x: float, y: float, yaw_deg: float = 0, seed: int = 0) -> Scene:
    """The scene with one more box. `seed` chooses its print; its front faces -x at a yaw of 0."""
    painter = Painter(np.random.default_rng(seed), _TEXELS_PER_METRE, 1.0)
    faces = box(np.array([x, y, 0.0]), np.radians(yaw_deg), _SIZE, painter.picture)
    return Scene([*scene.faces, *faces])
