import bz2

import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.io.formats.bal import read_bal, write_bal
from simsync_ros.sim.bundles import simulate_bundle

# One camera, a quarter turn about z and 5 back, sees (1, 2, 1) at (-2, 1, -4) in BAL's axes.
TEXT = "1 1 1\n0 0 -51.5625 25.78125\n0\n0\n1.5707963267948966\n0\n0\n-5\n100\n0.1\n0\n1\n2\n1\n"


def read(tmp_path, content):
    path = tmp_path / "problem.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_bal(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        bz2.compress(TEXT.replace("\n", "\r\n").encode("utf-16")),
        TEXT.replace(" ", ",").replace("\n", ",,\n\n").encode("utf-8-sig"),
        "2024 survey\ncameras points observations\n" + TEXT.replace("\n2\n", "\t2\t"),
    ],
    ids=range(4),
)
def test_a_file_arrives_in_optical_axes(tmp_path, content):
    bundle = read(tmp_path, content)
    assert bundle.in_cameras()[0] == pytest.approx([-2, -1, 4])
    assert bundle.pixels[0] == pytest.approx([-51.5625, -25.78125])
    assert bundle.predicted_pixels() == pytest.approx(bundle.pixels)


def test_a_written_file_reads_back(tmp_path):
    bundle = simulate_bundle(4, 20)
    write_bal(tmp_path / "out.bal", bundle)
    for name, values in vars(read_bal(tmp_path / "out.bal")).items():
        np.testing.assert_allclose(values, getattr(bundle, name), atol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hello", "a BAL file begins with"),
        (TEXT[:-2], "truncated: it has 1 of 1 observations and 11 of 12"),
        (TEXT[:12], "line 2: an observation takes 4 values"),
        (TEXT + "7\n", "line 15: more values"),
        (TEXT.replace("0 0 -", "0 1 -"), "point index 1 is out of range"),
        (TEXT.replace("0 0 -", "-1 0 -"), "camera index -1 is out of range"),
        (TEXT.replace("100", "nan"), "line 9: 'nan' is not a finite"),
        (TEXT.replace("100", "0"), "focal length of 0"),
        (TEXT.replace("100", "1e200"), "past the limit"),
        (TEXT.replace("1 1 1", "1 1 9999999999"), "the limits are 2000 and 2000000"),
        (TEXT.replace("1 1 1", "1 9999999999999 1"), "truncated"),
    ],
    ids=range(11),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
