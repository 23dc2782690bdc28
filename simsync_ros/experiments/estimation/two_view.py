"""GNC and ADAPT: relative pose on generated scenes, beside RANSAC.

This is Figure 4 of the ADAPT paper.

The paper gives neither its field of view nor how it draws outliers. We minimise its cost through a
smaller relaxation. Without our restarts, least squares starts at a forward motion and trimming
stays there. ADAPT's bound is as small for wrong poses as for right ones, since it compares only
sets of one size.
"""

from simsync_ros.experiments.estimation import _estimation, _relative_pose
from simsync_ros.experiments.framework import Report, Row, Study
from simsync_ros.sim.estimation import CAMERA, two_view_scene

RUNS = 20

_OUTLIER_PERCENTAGES = (10, 30, 50)
_MATCHES = 200
_NOISE_PIXELS = 0.5


def run(study: Study) -> Report:
    methods = _estimation.METHODS | {"ADAPT, restarts": {"method": "adapt"}}
    rows: list[Row] = []
    for setting, rng in study.trials(outliers=(10, 50) if study.quick else _OUTLIER_PERCENTAGES):
        scene = two_view_scene(rng, setting["outliers"] / 100, _NOISE_PIXELS, _MATCHES)
        results = _relative_pose.compare_with_opencv(CAMERA, scene.matches, scene.truth, methods)
        rows += [{**setting, **row} for row in results]
    notes = [
        f"Generated scenes of {_MATCHES} matches in {CAMERA.width}x{CAMERA.height} images, with a "
        f"focal length of {CAMERA.fx:g} px and {_NOISE_PIXELS} px of noise; an outlier lies "
        "anywhere in the second image.",
        _relative_pose.NOTE,
    ]
    return _estimation.report(
        "Two-view pose", rows, ("outliers", "outliers (%)"), _relative_pose.TRANSLATION, notes
    )
