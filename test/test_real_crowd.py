"""People who walk past a real camera, and at times cover most of its view."""

import pytest

from simsync_ros.config import SENSOR, Config
from simsync_ros.evaluation import evaluate
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.parameters import override


@pytest.mark.parametrize(("monocular", "limit_m"), [(False, 0.025), (True, 0.03)])
def test_the_map_follows_the_room(shared, depth_model, monocular, limit_m):
    crowd = open_sequence(shared("data/bonn_crowd"), with_depth=not monocular)
    config = override(Config(), {"depth.source": str(depth_model) if monocular else SENSOR})
    run = map_frames(crowd, crowd.rig, config)
    result = run.result
    assert result.segments == 1 and result.quality.trusted
    assert len(result.trajectory) >= 0.95 * run.frames
    assert evaluate(result.trajectory, crowd.ground_truth, monocular).ate <= limit_m
    assert evaluate(run.live, crowd.ground_truth, monocular).ate <= 1.5 * limit_m
