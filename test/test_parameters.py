import pytest

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.parameters import override, walk


def test_values_may_be_nested_or_dotted():
    config = override(Config(), {"depth": {"size": 224}, "mapping.solve_budget": 2})
    assert (config.depth.size, config.mapping.solve_budget) == (224, 2.0)
    assert config.tracking == Config().tracking


def test_every_default_passes_its_own_check():
    for name, declaration, value in walk(Config()):
        assert declaration.checked(name, value) == declaration.default


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"depth.sise": 1}, "did you mean depth.size"),
        ({"depth.size": True}, "must be a whole number, got True"),
        ({"depth.size": 7}, "from 56 to 2072, got 7"),
        ({"cloud.voxel": float("nan")}, "must be a number"),
        ({"mapping.preset": "fast"}, "one of refined, paper"),
    ],
)
def test_a_bad_value_is_named(values, cause):
    with pytest.raises(InputError, match=cause):
        override(Config(), values)


def test_a_quoted_number_or_truth_value_is_read_as_what_the_parameter_takes():
    config = override(Config(), {"seed": "7", "cloud.voxel": "1e-2", "mapping.loops": "False"})
    assert (config.seed, config.cloud.voxel, config.mapping.loops) == (7, 0.01, False)
    assert override(Config(), {"depth.source": "7"}).depth.source == "7"
    with pytest.raises(InputError, match="must be a number, got '0,01'"):
        override(Config(), {"cloud.voxel": "0,01"})
