"""Compiling ahead of time, so that no live frame or solve waits for Numba."""

from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.config import SENSOR, Config, DepthConfig, FeatureConfig, GridConfig
from simsync_ros.frontend import tracker
from simsync_ros.geometry import Camera
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.mapping.layers.occupancy import OccupancyLayer
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.robust.registration import methods as registration
from simsync_ros.vision.records import DepthKind, Frame


def warm_up(config: Config | None = None) -> None:
    """Compile or load every kernel of tracker and mapper, by mapping a tiny wall."""
    if config is None or config.mapping.edge_filter in ("teaser", "gmcr"):
        registration.warm_up()
    tracker.warm_up()
    config = config or Config()
    config = replace(config, depth=DepthConfig(source=SENSOR), features=FeatureConfig())
    noise = np.random.default_rng(0).integers(0, 256, (24, 36, 3), dtype=np.uint8)
    wall = cv2.resize(noise, (180, 120), interpolation=cv2.INTER_CUBIC)
    depth = np.ones((120, 160), np.float32)
    frames = [Frame(k, np.ascontiguousarray(wall[:, k : k + 160]), depth) for k in range(2)]
    mapper = map_frames(frames, Camera(160, 120, 130.0, 130.0, 80.0, 60.0), config).mapper
    for vertex in mapper.state.graph.vertices.values():  # predicted depths have further kernels
        vertex.keyframe = replace(vertex.keyframe, depth_kind=DepthKind.RELATIVE)
    mapper.refresh(OccupancyLayer(GridConfig(), BODY_FROM_OPTICAL))
