"""The files and pages that describe the nodes stay true to them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from simsync_ros.cli.options import read_parameters
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.nodes.reference import page
from simsync_ros.parameters import override, walk

ROOT = Path(__file__).parents[2]


def test_the_parameter_reference_is_current():
    assert (ROOT / "docs" / "parameters.md").read_text() == page(), (
        "run: python -m simsync_ros.nodes.reference > docs/parameters.md"
    )
    assert all(f"| `{name}` |" in page() for name, _, _ in walk(Settings()))


def test_the_parameter_file_holds_the_defaults():
    values = read_parameters(ROOT / "config" / "simsync.yaml")
    assert values and override(Settings(), values) == Settings()


def test_the_settings_and_replay_import_without_ros():
    code = "import sys, simsync_ros.cli.replay, simsync_ros.nodes.reference; print(*sys.modules)"
    assert "rclpy" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


def our_topics():
    from simsync_ros.nodes.common import topics

    found = (value for value in vars(topics).values() if isinstance(value, topics.Topic))
    return {"/" + topic.name.lstrip("/"): topic for topic in found}


@pytest.mark.parametrize(("file", "count"), [("simsync.rviz", 6), ("fleet.rviz", 3)])
def test_rviz_listens_to_real_topics_with_their_type_and_durability(ros, file, count):
    config = yaml.safe_load((ROOT / "config" / file).read_text())["Visualization Manager"]
    displays = [display for display in config["Displays"] if "Topic" in display]
    assert (
        len(displays) == count and config["Global Options"]["Fixed Frame"] == Settings().frames.map
    )
    for display in displays:
        topic = our_topics()[display["Topic"]["Value"]]
        plugin = topic.kind.__name__.replace("OccupancyGrid", "Map")
        assert display["Class"] == f"rviz_default_plugins/{plugin}"
        assert (display["Topic"]["Durability Policy"] == "Transient Local") == topic.latched


def test_every_topic_and_message_is_documented(ros):
    text = (ROOT / "docs" / "interfaces.md").read_text()
    named = {"/" + name.lstrip("/") for name in re.findall(r"`([\w/]+)`", text)}
    assert set(our_topics()) <= named
    assert all(path.stem in text for kind in ("msg", "srv") for path in (ROOT / kind).iterdir())
