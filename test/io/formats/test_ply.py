import struct

import numpy as np
import pytest
from recordings import SAVED_AS, TABLE_SAVED_AS

from simsync_ros.errors import InputError
from simsync_ros.io.formats.ply import read_cloud, read_mesh, read_points, write_cloud

POINTS = [[0.5, -1.0, 2.0], [3.0, 4.25, 5.0], [6.0, 7.0, -8.5]]
LIST = "0.5 -1 2\n3 4.25 5\n6 7 -8.5\n"
HEADER = (
    "ply\nformat {} 1.0\ncomment by a scanner\nelement vertex 3\nproperty uchar quality\n"
    "property float x\nproperty float y\nproperty double z\n"
    "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
)
ASCII = HEADER.format("ascii") + "9 0.5 -1 2\n9 3 4.25 5\n9 6 7 -8.5\n3 2 0 1\n"


def binary(name="little", order="<"):
    rows = b"".join(struct.pack(order + "Bffd", 9, *point) for point in POINTS)
    face = struct.pack(order + "B3i", 3, 2, 0, 1)
    return HEADER.format(f"binary_{name}_endian").encode() + rows + face


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "points").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "points"

    return write


@pytest.mark.parametrize("form", TABLE_SAVED_AS)
def test_point_lists_read_alike_however_saved(file, form):
    assert read_points(file(TABLE_SAVED_AS[form]("X Y Z\n" + LIST))).tolist() == POINTS


@pytest.mark.parametrize(
    "text",
    [
        ",x,y,z\n0,0.5,-1,2\n1,3,4.25,5\n2,6,7,-8.5\n",
        "//Z,Y,X\n2,-1,0.5\n5,4.25,3\n-8.5,7,6\n",
        LIST.replace("\n", " 255 0 0\n"),
    ],
)
def test_the_right_columns_are_taken_from_a_wider_list(file, text):
    assert read_points(file(text)).tolist() == POINTS


@pytest.mark.parametrize(
    "content",
    [
        *(save(ASCII) for save in SAVED_AS.values()),
        TABLE_SAVED_AS["tabs"](ASCII),
        TABLE_SAVED_AS["commas"](ASCII),
        binary(),
        binary("big", ">"),
    ],
    ids=[*SAVED_AS, "tabs", "commas", "little-endian", "big-endian"],
)
def test_ply_files_read_alike_however_saved(file, content):
    assert read_points(file(content)).tolist() == POINTS
    assert read_mesh(file(content))[1].tolist() == [[2, 0, 1]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "holds no points"),
        ("1 2\n3 4\n", "line 1: found 2 values"),
        (LIST + "#N/A 2 3\n", "line 4: '#N/A' is not a finite number"),
        ("x,y,z\n1,5,2,5,3,5\n", "found 6 values, expected 3 like the header"),
        (LIST + "1 2 3 4\n", "line 4: found 4 values"),
        (LIST.replace(".", ","), "has a comma"),
        (ASCII[:60], "no end_header|not valid in a PLY header"),
        (ASCII.replace("vertex 3", "vertex 999999999999"), "cut short: 4 of 999999999999"),
        (ASCII.replace("4.25", "nan"), "vertex 1 holds NaN"),
        (ASCII.replace("4.25", "four"), "line 13: 'four'"),
        (ASCII.replace("double z", "double w"), "no property z"),
        (ASCII.replace("double", "real"), "line 8: 'property real z'"),
        (
            ASCII.replace("element face 1\nproperty list uchar int vertex_indices\n", ""),
            "more rows",
        ),
        (binary()[:-20], "cut short: 2 of 3"),
    ],
)
def test_bad_points_are_refused_with_the_cause(file, content, cause):
    with pytest.raises(InputError, match=cause):
        read_points(file(content))


def test_a_face_must_use_the_vertices(file):
    with pytest.raises(InputError, match="not among its 3 points"):
        read_mesh(file(ASCII.replace("3 2 0 1", "3 2 0 3")))


def test_a_cloud_is_standard_binary_ply(tmp_path):
    write_cloud(tmp_path / "cloud.ply", np.array(POINTS), np.arange(9).reshape(3, 3))
    body = (tmp_path / "cloud.ply").read_bytes().split(b"uchar blue\nend_header\n")[1]
    assert list(struct.iter_unpack("<fffBBB", body))[1] == (3, 4.25, 5, 3, 4, 5)
    points, colors = read_cloud(tmp_path / "cloud.ply")
    assert points.tolist() == POINTS
    assert colors.ravel().tolist() == list(range(9))


def test_the_bunny_has_its_published_size(shared):
    vertices, triangles = read_mesh(shared("data/meshes/bun_zipper_res3.ply"))
    assert (vertices.shape, triangles.shape) == ((1889, 3), (3851, 3))


def test_a_header_still_decides_when_its_last_column_is_empty(file):
    text = "z,y,x,note\n2,-1,0.5,\n5,4.25,3,7\n-8.5,7,6,\n"
    assert read_points(file(text)).tolist() == POINTS
