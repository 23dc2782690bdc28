import pytest

from simsync_ros.errors import InputError
from simsync_ros.nodes.common.launch_rules import tracker_values
from simsync_ros.nodes.common.settings import FleetSettings
from simsync_ros.nodes.mapper.fleet.names import FleetNames


def test_a_robot_has_one_name_however_it_is_written():
    settings = FleetSettings("[a, /site/a  /site/b/c,/site /sites/d]", "/site/a")
    names = FleetNames.of(settings, "/site")
    assert names == FleetNames(("a", "b/c", "/sites/d"), frozenset("a"), is_open=False)
    assert FleetNames.of(FleetSettings("any /any", "b"), "/") == FleetNames(("any",), {"b"}, True)
    assert not FleetNames.of(FleetSettings(), "/").is_fleet


@pytest.mark.parametrize(
    ("robots", "localizing", "words"),
    [("1st", "", "'1st'"), ("a-b", "", "'a-b'"), ("../a", "", "namespace"), ("a", "b", "names b")],
)
def test_a_wrong_name_is_refused(robots, localizing, words):
    with pytest.raises(InputError, match=words):
        FleetNames.of(FleetSettings(robots, localizing), "/")


def test_frames_get_a_prefix_where_the_robots_share_tf():
    given = {"robots": "a /b any", "only": "", "prefix_frames": "", "tf_topic": "/tf"}

    def prefixes(**changes):
        return [values["frames.prefix"] for values in tracker_values(given | changes).values()]

    assert prefixes() == prefixes(tf_topic="tf", prefix_frames="true") == ["a/", "b/"]
    assert prefixes(tf_topic="tf") == prefixes(prefix_frames="false") == ["", ""]
    assert prefixes(only="mapper") == []
    with pytest.raises(InputError, match="robots:="):
        prefixes(only="tracker", robots="any")
