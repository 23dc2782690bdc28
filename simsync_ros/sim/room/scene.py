"""A scene of textured rectangles, and its image and depth in any camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.sim.room import raycast

_MIP_LEVELS = 9
_HORIZON = np.array([214, 226, 238])
_ZENITH = np.array([84, 140, 220])
_UNDISTORTION_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-6)


@dataclass(frozen=True, eq=False)
class Face:
    """A rectangle, visible from the side on which its texture reads unmirrored."""

    corner: Array  # (3,) where the texture's top left lies
    right: Array  # (3,) the top edge
    down: Array  # (3,) the left edge
    texture: Array  # (h, w, 3) uint8 RGB


class Scene:
    """Faces under a sky."""

    def __init__(self, faces: Sequence[Face]) -> None:
        self.faces = tuple(faces)
        self._axes = np.array([(face.right, face.down, face.corner) for face in faces], float)
        self._levels, self._texels = _mipmaps([face.texture for face in faces])

    def stretched(self, *factors: float) -> "Scene":
        """The same faces and textures, with the x, y and z axes each longer by a factor."""
        axes = zip(self.faces, self._axes * factors, strict=True)
        return Scene([replace(face, right=r, down=d, corner=c) for face, (r, d, c) in axes])

    def render(self, camera: Camera, world_from_camera: Sim3) -> tuple[Array, Array]:
        """An (H, W, 3) uint8 RGB image, and float32 depth at its pixel centres; 0 is sky."""
        axes = self._axes.copy()
        axes[:, 2] -= world_from_camera.translation
        axes = axes @ world_from_camera.rotation
        facing = np.linalg.det(axes) > 1e-12
        axes = axes[facing]
        corners = np.array([[0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]) @ axes
        homographies = np.linalg.inv(axes.transpose(0, 2, 1))
        rays = pixel_rays(camera)
        image = _sky(rays[1:-1, 1:-1], world_from_camera.rotation[2])
        depth = np.zeros((camera.height, camera.width), np.float32)
        raycast.draw(rays, corners, homographies, self._levels[facing], self._texels, image, depth)
        return image, depth


@lru_cache(maxsize=4)
def pixel_rays(camera: Camera) -> Array:
    """x/z and y/z (H + 2, W + 2, 2) behind each pixel and behind a border of one more."""
    columns, rows = np.arange(-1.0, camera.width + 1), np.arange(-1.0, camera.height + 1)
    pixels = np.stack(np.meshgrid(columns, rows), axis=-1)
    flat, distortion = pixels.reshape(-1, 1, 2), np.array(camera.distortion or (0.0,) * 4)
    if camera.model == "equidistant":
        rays = cv2.fisheye.undistortPoints(flat, camera.matrix, distortion)
    elif distortion.any():
        rays = cv2.undistortPointsIter(
            flat, camera.matrix, distortion, np.eye(3), np.eye(3), _UNDISTORTION_CRITERIA
        )
    else:
        rays = camera.rays(pixels)[..., :2]
    return np.ascontiguousarray(rays.reshape(pixels.shape))


def _sky(rays: Array, up: Array) -> Array:
    """A gradient over elevation. It is smooth, so a coarse grid of rays is enough."""
    coarse = cv2.resize(rays, (16, 16), interpolation=cv2.INTER_NEAREST)
    elevation = (coarse @ up[:2] + up[2]) / np.sqrt(1 + (coarse**2).sum(axis=-1))
    colors = _HORIZON + elevation.clip(0, 1)[..., None] * (_ZENITH - _HORIZON)
    return cv2.resize(colors.astype(np.uint8), (rays.shape[1], rays.shape[0]))


def _mipmaps(textures: Sequence[Array]) -> tuple[Array, Array]:
    """Every texture's pyramid, packed as `raycast.draw` reads it."""
    levels, images, start = [], [], 0
    for image in textures:
        for _ in range(_MIP_LEVELS):
            height, width = image.shape[:2]
            levels.append((start, width, height))
            images.append(image.reshape(-1, 3))
            start += width * height
            image = cv2.pyrDown(image)
    texels = np.zeros(start, np.int64)
    for channel in np.concatenate(images).T[::-1]:
        texels <<= raycast.CHANNEL_BITS
        texels |= channel
    return np.array(levels).reshape(len(textures), _MIP_LEVELS, 3), texels
