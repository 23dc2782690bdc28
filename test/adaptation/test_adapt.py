"""`simsync adapt` on a rendered room, and visits with the model that it writes."""

import io
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np
import onnx
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, drive, errors, film, scene
from onnx import helper, numpy_helper
from saved_maps import reopened, save_map

from simsync_ros.adaptation.examples import read_lesson
from simsync_ros.adaptation.recipe import held_out
from simsync_ros.cli.main import main
from simsync_ros.config import DepthConfig
from simsync_ros.errors import InputError
from simsync_ros.evaluation import depth_error
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.world.site import SITE, site_vote
from simsync_ros.parameters import override
from simsync_ros.results.products import write_map
from simsync_ros.sim.room import DEMO_MODEL, loop, pinhole
from simsync_ros.vision.depth.network import DepthNetwork
from simsync_ros.vision.depth.predicted import PredictedDepth
from simsync_ros.vision.depth.site import LANDMARKS, Site, SiteView, describe
from simsync_ros.vision.records import DepthKind

WALK = loop(64, laps=0.5)
UNSEEN = loop(30, laps=0.22, radius=1.1, heading_deg=175)


def adapt(*arguments):
    with redirect_stdout(said := io.StringIO()):
        return main(["adapt", *map(str, arguments)]), said.getvalue()


def visit(model, footage):
    run = drive(footage, override(MONOCULAR, {"depth.source": str(model)}))
    return run, run.mapper.solve(final=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("adapt")


@pytest.fixture(scope="module")
def metric_map(folder):
    return save_map(folder / "map.db", film(WALK))


@pytest.fixture(scope="module")
def poor_network(folder):
    """The demo's, shifted, and too near in the middle of the image, as through another lens."""
    model = onnx.load(DEMO_MODEL)
    (name,) = model.graph.node[-1].output
    model.graph.node[-1].output[0] = "plain"
    bulge = np.float32(1.5 - 0.5 * np.linspace(-1, 1, 128) ** 2)
    model.graph.initializer.append(numpy_helper.from_array(bulge, "bulge"))
    model.graph.node.append(helper.make_node("Mul", ["plain", "bulge"], ["bent"]))
    model.graph.node.append(helper.make_node("ReduceMean", ["bent"], ["shift"]))
    model.graph.node.append(helper.make_node("Add", ["bent", "shift"], [name]))
    onnx.save(model, folder / "poor.onnx")
    return folder / "poor.onnx"


@pytest.fixture(scope="module")
def model(folder, metric_map, poor_network):
    status, said = adapt(metric_map, "--depth", poor_network, "--out", folder / "new" / "site.onnx")
    assert status == 0 and "at this site" in said and "left as it is" not in said
    return folder / "new" / "site.onnx"


@pytest.fixture(scope="module")
def second_visit(model):
    return visit(model, film(UNSEEN))


def test_the_depth_on_an_unseen_route_is_a_third_better(model, poor_network):
    frames = list(film(UNSEEN[::5]))
    before, after = (
        np.mean([depth_error(network.predict(frame.image), frame.depth) for frame in frames])
        for network in (DepthNetwork(DepthConfig(str(path))) for path in (poor_network, model))
    )
    assert after < 2 / 3 * before
    onnx.checker.check_model(model)
    assert [path.name for path in model.parent.iterdir()] == [model.name]


def test_one_camera_has_metres_on_the_next_visit_live_and_in_the_saved_map(second_visit):
    run, result = second_visit
    assert result.metric and result.quality.trusted and result.scale_from == (SITE,)
    assert errors(result, film(UNSEEN).ground_truth).truth_from_estimate.scale == pytest.approx(
        1, abs=0.05
    )
    assert not run.corrections[0].metric and run.reports[-1].pose.metric
    assert reopened(run.mapper).solve().scale_from == (SITE,)


def test_the_same_room_in_other_proportions_has_no_scale_and_says_why(model):
    run, result = visit(model, film(UNSEEN, scene().stretched(1.15, 1.15, 1)))
    assert not result.metric and "recognises its site in" in result.why_not_metric
    assert not any(report.pose.metric for report in run.reports if report.pose)


def test_keyframes_that_disagree_or_are_few_give_no_vote(second_visit):
    vertices = second_visit[0].state.main_segment()
    strays = [replace(vertex) for vertex in vertices]
    for stray in strays:
        stray.place(Sim3(1.3) @ stray.map_from_camera)
    away = replace(vertices[0].keyframe, depth_kind=DepthKind.OFF_SITE)
    elsewhere = [replace(vertices[0], keyframe=away)] * 2 * len(vertices)
    assert site_vote(strays)[0].log_scale == pytest.approx(-np.log(1.3), abs=0.01)
    for some, why in ((vertices + strays, "agree"), (vertices + elsewhere, "too few")):
        vote, said = site_vote(some)
        assert vote is None and why in said


def test_the_site_is_known_through_another_lens_but_not_in_another_room(model):
    network = DepthNetwork(DepthConfig(str(model)))
    site, wide = Site.from_text(network.metadata[LANDMARKS]), pinhole(320, 240, 85)

    def metres(where, camera):
        frame = film(UNSEEN, where, camera)[15]
        found = site.in_metres(3 / frame.depth, describe(frame.image), camera)
        return None if found is None else np.median(found * frame.depth)

    assert metres(scene(), wide) == pytest.approx(1, abs=0.03)
    assert metres(scene(1), CAMERA) is None


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_flat_picture_is_no_evidence_of_the_site(is_flat):
    frame = film(UNSEEN)[0]
    depths = np.full_like(frame.depth, 2) if is_flat else frame.depth
    seen = describe(frame.image)
    points = CAMERA.rays(seen.pixels) * depths[tuple(seen.pixels.T[::-1].astype(int))][:, None]
    site = Site([SiteView(seen.descriptors, points)])
    assert (site.in_metres(1 / depths, seen, CAMERA) is None) == is_flat


def test_metres_from_an_adapted_model_are_not_passed_on(second_visit, tmp_path):
    write_map(tmp_path / "map.db", second_visit[0].mapper, None)
    assert "adapted model" in read_lesson(tmp_path / "map.db", MONOCULAR, 9).why_no_metres


def test_a_model_that_is_no_better_is_not_written(metric_map, tmp_path, capsys, monkeypatch):
    """The demo's network was trained on such rooms, so only metres could improve it."""
    monkeypatch.setattr("simsync_ros.adaptation.examples._why_no_metres", lambda *_: "has none")
    status, said = adapt(metric_map, "--depth", DEMO_MODEL, "--out", tmp_path / "new.onnx")
    assert status == 1 and "AbsRel" in said and "no better" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_bad_input_is_refused_with_its_cause(metric_map, model, tmp_path, capsys):
    short = film(WALK[:14])
    save_map(few := tmp_path / "few.db", short)
    wrong = replace(CAMERA, fx=1.4 * CAMERA.fx, fy=1.4 * CAMERA.fy)
    save_map(untrusted := tmp_path / "untrusted.db", short, WITH_SENSOR, wrong)
    before, new = (model.read_bytes(), sorted(tmp_path.iterdir())), tmp_path / "new.onnx"
    for saved, network, out, cause in (
        (metric_map, DEMO_MODEL, model, "exists"),
        (metric_map, "sensor", new, "does not exist"),
        (metric_map, model, new, "adapted already"),
        (few, DEMO_MODEL, new, "map more of the site"),
        (untrusted, DEMO_MODEL, new, "is not trusted, and would teach its errors: 1000"),
    ):
        assert adapt(saved, "--depth", network, "--out", out)[0] == 2
        assert cause in capsys.readouterr().err
    assert adapt(few, few, "--depth", DEMO_MODEL, "--out", new)[0] == 2
    assert "given twice" in capsys.readouterr().err
    assert (model.read_bytes(), sorted(tmp_path.iterdir())) == before


def test_damaged_landmarks_fail_at_start_up(model, tmp_path):
    damaged = onnx.load(model)
    entry = next(entry for entry in damaged.metadata_props if entry.key == LANDMARKS)
    entry.value = entry.value[:4000]
    onnx.save(damaged, tmp_path / "damaged.onnx")
    with pytest.raises(InputError, match="damaged landmarks"):
        PredictedDepth(DepthConfig(str(tmp_path / "damaged.onnx"))).load()


@pytest.mark.parametrize("count", [8, 11, 30, 300])
def test_a_quarter_is_held_out_in_a_few_stretches(count):
    rows = held_out(count)
    assert len(rows) == pytest.approx(count / 4, abs=1.5)
    assert np.count_nonzero(np.diff(rows) > 1) < min(3, len(rows) / 2)
