import argparse
from pathlib import Path

import cv2
import numpy as np
import pytest
from recordings import CAMERA, write_euroc_folder, write_tum_folder

from simsync_ros.cli.fetch_model import default_model
from simsync_ros.cli.options import add_input_arguments, load_config, open_input
from simsync_ros.errors import InputError
from simsync_ros.io.formats.calibration import write_calibration
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import override

ROS = """
/**:
  ros__parameters:
    use_sim_time: true
    seed: 1
    frames: {base: chassis}
robot:
  simsync_mapper:
    ros__parameters: {seed: 7, cloud.voxel: 1e-2}
/camera_driver:
  ros__parameters: {seed: 99, exposure: 3}
"""


@pytest.fixture
def parse(tmp_path):
    def parse(text, *more):
        (tmp_path / "config.yaml").write_text(text, encoding="utf-16")
        parser = argparse.ArgumentParser()
        add_input_arguments(parser)
        paths = (tmp_path / "in", "--out", tmp_path / "out", "--config", tmp_path / "config.yaml")
        return parser.parse_args([*map(str, paths), *more])

    return parse


@pytest.mark.parametrize(
    "text", ["seed: 7\ncloud:\n  voxel: 0.01", "seed: 7\ncloud.voxel: 1e-2", ROS]
)
def test_nested_dotted_and_ros_files_mean_the_same(parse, text):
    config = load_config(parse(text, "--depth", "sensor"))
    assert (config.seed, config.cloud.voxel) == (7, 0.01)


def test_the_shipped_parameter_file_holds_the_defaults(parse):
    shipped = (Path(__file__).parents[2] / "config/simsync.yaml").read_text()
    config = load_config(parse(shipped, "--depth", "sensor"))
    assert config == override(Settings(), {"depth.source": "sensor"})


def test_depth_may_come_from_the_file_and_the_option_wins(parse):
    assert load_config(parse("depth.source: sensor")).depth.source == "sensor"
    assert load_config(parse("depth.source: sensor", "--depth", __file__)).depth.source == __file__


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("depth.source: sensr", "sensr is not a file"),
        ("cloud.voxels: 1", "config.yaml: unknown parameter.*did you mean cloud.voxel"),
        ("seed: -1", "must be from 0"),
        ("tracker: {ros__parameters: {clouds.voxel: 1}}", "did you mean cloud.voxel"),
        ("driver: {ros__parameters: {seed: 1}}", "no parameters for"),
        (ROS + "/tracker: {ros__parameters: {seed: 8}}", "seed different values"),
    ],
)
def test_a_bad_configuration_is_named(parse, text, cause):
    with pytest.raises(InputError, match=cause):
        load_config(parse(text))


def test_the_trackers_input_parameters_apply_unless_an_option_is_given(parse, tmp_path, capsys):
    (write_tum_folder(tmp_path / "in") / "camera.yaml").unlink()
    write_calibration(tmp_path / "big.yaml", CAMERA.resized(128, 96))
    text = f"depth.source: sensor\ninput: {{depth_scale: 1000, calibration: {tmp_path}/big.yaml}}"
    found = []
    for more in ((), ("--depth-scale", "2500", "--intrinsics", "9", "9", "9", "9")):
        arguments = parse(text, *more)
        sequence = open_input(arguments, load_config(arguments))
        found.append((sequence.camera.fx, next(iter(sequence)).depth[0, 0]))
    assert found == [(CAMERA.fx, 5), (9, 2)]
    assert capsys.readouterr().err.startswith("warning: scaled the calibration")


@pytest.mark.parametrize("text", ["", "# nothing\n", "```yaml\n```\n"])
def test_an_empty_parameter_file_draws_a_warning(parse, text, capsys):
    load_config(parse(text, "--depth", "sensor"))
    assert "config.yaml sets no parameter" in capsys.readouterr().err


def test_without_an_option_depth_is_the_recordings_own_or_else_the_fetched_network(
    parse, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    arguments = parse("seed: 1")
    write_euroc_folder(tmp_path / "in")
    assert load_config(arguments).depth.source == "stereo"
    (tmp_path / "in/mav0/cam1/sensor.yaml").unlink()
    with pytest.raises(InputError, match="run `simsync fetch-model` once"):
        load_config(arguments)
    default_model().parent.mkdir(parents=True)
    default_model().touch()
    assert load_config(arguments).depth.source == str(default_model())
    write_tum_folder(tmp_path / "in")
    assert load_config(arguments).depth.source == "sensor"


def test_the_options_for_sensors_reach_the_rig_and_the_frames(parse, tmp_path):
    write_euroc_folder(tmp_path / "in")
    cv2.imwrite(
        str(tmp_path / "mask.png"), np.repeat([[0], [255]], 24, 0).repeat(64, 1).astype("u1")
    )
    (tmp_path / "wheels.txt").write_text("0.9 0 0 0 0 0 0 1\n1.3 0.4 0 0 0 0 0 1\n")
    files = "--mask", str(tmp_path / "mask.png"), "--odometry", str(tmp_path / "wheels.txt")
    mount = "--mount", "0.1", "-0.2", "0.3", "-0.5", "0.5", "-0.5", "0.5"
    arguments = parse("input.imu_noise.gyroscope: 0.5", "--imu", *files, *mount)
    sequence = open_input(arguments, load_config(arguments))
    rig, frame = sequence.rig, next(iter(sequence))
    assert rig.mask[:, 0].tolist() == [False] * 24 + [True] * 24
    assert (rig.imu.noise.gyroscope, rig.imu.noise.accelerometer) == (0.5, 0.002)
    assert rig.base_from_camera.apply(np.array([0, 0, 1])) == pytest.approx([1.1, -0.2, 0.3])
    assert frame.odom_from_base.translation == pytest.approx([0.1, 0, 0])
    assert frame.right is not None and frame.imu is not None
