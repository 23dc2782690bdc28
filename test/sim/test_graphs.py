import numpy as np
import pytest

from simsync_ros.sim.graphs import SHAPES, simulate


@pytest.mark.parametrize("shape", SHAPES)
def test_the_truth_leaves_the_stated_noise_and_outliers(shape):
    world = simulate(shape, 30, noise=0.02, outlier_rate=0.4, points=400)
    residuals = world.problem.residuals(world.truth)
    assert np.mean(residuals[world.inliers] ** 2) == pytest.approx(6 * 0.02**2, rel=0.1)
    assert np.median(residuals[~world.inliers]) > 1
    assert world.inliers.mean() == pytest.approx(0.6, abs=0.02)
    assert np.diff(world.problem.offsets).min() >= 10


@pytest.mark.parametrize(
    ("shape", "step", "edges"),
    [("circle", 20 * np.sin(np.pi / 50), 150), ("grid", 1, 144), ("line", 3 / 49, 144)],
)
def test_trajectories_have_the_papers_steps(shape, step, edges):
    world = simulate(shape, points=20)
    assert np.linalg.norm(np.diff(world.truth.translations, axis=0), axis=1) == pytest.approx(step)
    assert len(world.problem.edges) == edges
