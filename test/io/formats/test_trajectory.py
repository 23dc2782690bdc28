import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from recordings import TABLE_SAVED_AS, contents, files_limited_to, solved_room

from simsync_ros.errors import InputError
from simsync_ros.io.formats.trajectory import read_trajectory, write_trajectory

TEXT = "1305031098.6659 1.5 -2 3e-1 0 0 0.7071 0.7071\n1305031098.6758 4 5 6 0 0 0 1\n"


def check(trajectory):
    assert trajectory.stamps_ns.tolist() == [1305031098665900000, 1305031098675800000]
    assert trajectory.positions.tolist() == [[1.5, -2, 0.3], [4, 5, 6]]
    quarter_turn = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    np.testing.assert_allclose(trajectory.rotations, [quarter_turn, np.eye(3)], atol=1e-12)


@pytest.mark.parametrize("header", ["", "timestamp tx ty tz qx qy qz qw\n"])
@pytest.mark.parametrize("form", TABLE_SAVED_AS)
def test_every_way_of_saving_reads_alike(tmp_path, form, header):
    (tmp_path / "poses").write_bytes(TABLE_SAVED_AS[form](header + TEXT))
    check(read_trajectory(tmp_path / "poses"))


EUROC = (
    "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
    "q_RS_z [], v_RS_R_x [m s^-1]"
)


@pytest.mark.parametrize(
    "header", [EUROC, EUROC.replace("_", " ").title(), '"' + EUROC.replace(",", '","') + '"']
)
def test_a_header_decides_the_order_of_the_columns(tmp_path, header):
    (tmp_path / "data.csv").write_text(
        f"{header}\n"
        "1305031098665900000,1.5,-2,0.3,0.7071,0,0,0.7071,9\n"
        "1305031098675800000,4,5,6,1,0,0,0,9\n"
    )
    check(read_trajectory(tmp_path / "data.csv"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# nothing\n", "holds no poses"),
        (TEXT + "1305031099 4 5", "line 3: found 3 values, expected 8"),
        ("1 0 0 0 0 1 0 0 0 0 1 0\n", "line 1: found 12 values"),
        ("1 0 0 0 1 4 5 6\n", "line 1: the quaternion has length 8.8"),
        ("x1 0 0 0 0 0 0 1\n" + TEXT, "line 1: 'x1' is not a finite number"),
        (TEXT.replace(".", ","), "line 1: '1305031098,6659' has a comma"),
        ("1,0,0,0,0,0,0,1\n2,0,,0,0,0,0,1\n", "line 2: a value is missing"),
        ("1,0,,0,0,0,0,1\n2,0,,0,0,0,0,1\n", "column 3 is empty"),
        ("t,x,y,z,real,qx,qy,qz\n1,0,0,0,1,0,0,0\n", "not in the order.*no column qw"),
        (",1,0,0,0,0,0,0,1\n", "column 1 is empty"),
        ("t,x,y,z,qx,qy,qz,qw\n1,0,0,0,0,0,0,\n", "the column qw is empty"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, cause):
    (tmp_path / "poses").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path / "poses")


def test_evo_reads_what_we_write(tmp_path):
    truth = solved_room()[3]
    write_trajectory(tmp_path / "poses", truth)
    read = read_tum_trajectory_file(tmp_path / "poses")
    np.testing.assert_allclose(read.timestamps, truth.stamps_ns / 1e9, rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.array(read.poses_se3)[:, :3, :3], truth.rotations, atol=1e-8)
    np.testing.assert_allclose(read.positions_xyz, truth.positions, atol=1e-9)


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    truth = solved_room()[3]
    (tmp_path / "poses").write_text(TEXT)
    with pytest.raises(OSError, match="poses"), files_limited_to(500):
        write_trajectory(tmp_path / "poses", truth)
    assert contents(tmp_path) == {"poses": TEXT.encode()}
