import bz2
import gzip

import numpy as np
import pytest

from simsync_ros.cli.main import main
from simsync_ros.errors import InputError
from simsync_ros.io.formats.g2o import read_g2o, write_g2o
from simsync_ros.io.text import records
from simsync_ros.sync import synchronize

PLANAR = """VERTEX_SE2 10 0 0 0
VERTEX_SE2 20 5 6 1.5707963267948966
VERTEX_SE2 18446744073709551615 0 0 0
FIX 20
EDGE_SE2 10 20 1.5 0 0 2 0 0 6 0 7
EDGE_SE2 18446744073709551615 20 0 -2.5 0 1 0 0 1 0 1
"""
SPATIAL = "EDGE_SE3:QUAT 0 1 1 2 3 0 0 0.6 0.8 1 0 0 0 0 0 2 0 0 0 0 2 0 0 0 8 0 0 8 0 8\n"


def read(tmp_path, content):
    path = tmp_path / "graph.g2o"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_g2o(path)


@pytest.mark.parametrize(
    "content",
    [
        PLANAR,
        PLANAR.encode("utf-8-sig"),
        PLANAR.replace("\n", "\r\n").encode("utf-16"),
        PLANAR.replace(" ", "\t").replace("\n", "\t\n\n"),
        PLANAR.replace(" ", ","),
        PLANAR.replace(" ", ";").replace(".", ","),
        PLANAR.lower().rstrip(),
        "Office run 3\ntype id x y theta\n# a comment\n" + PLANAR,
        bz2.compress(PLANAR.encode()),
        gzip.compress(PLANAR.encode(), mtime=0),
    ],
    ids=range(10),
)
def test_a_planar_graph_reads_alike_however_it_was_saved(tmp_path, content):
    file = read(tmp_path, content)
    assert file.ids.tolist() == [10, 20, 2**64 - 1]
    assert file.graph.edges.tolist() == [[0, 1], [2, 1]]
    assert file.graph.translations.tolist() == [[1.5, 0], [0, -2.5]]
    assert file.graph.translation_weights == pytest.approx([3, 1])
    assert file.graph.rotation_weights == pytest.approx([7, 1])


def test_a_spatial_edge_gets_se_syncs_weights(tmp_path):
    graph = read(tmp_path, SPATIAL).graph
    assert graph.rotations[0, :, 0] == pytest.approx([0.28, 0.96, 0])
    assert graph.translation_weights == pytest.approx([1.5])
    assert graph.rotation_weights == pytest.approx([4])


def test_the_written_graph_keeps_ids_edges_and_the_fixed_vertex(tmp_path):
    source = read(tmp_path, PLANAR)
    write_g2o(tmp_path / "out.g2o", source, synchronize(source.graph).solution)
    written = read_g2o(tmp_path / "out.g2o")
    expected = [[5, 4.5, np.pi / 2], [5, 6, np.pi / 2], [2.5, 6, np.pi / 2]]
    np.testing.assert_allclose(list(written.vertices.values()), expected)
    assert (written.ids.tolist(), written.fixed) == (source.ids.tolist(), (20,))
    np.testing.assert_equal(written.edge_values, source.edge_values)


def test_a_second_fixed_vertex_draws_a_warning_and_is_not_written_as_fixed(tmp_path, capsys):
    read(tmp_path, PLANAR + "FIX 10\n")
    assert main(["solve", str(tmp_path / "graph.g2o"), "--out", str(tmp_path)]) == 0
    assert "FIX is ignored for 1 more, starting with 10" in capsys.readouterr().err
    written = read_g2o(tmp_path / "optimized.g2o")
    assert written.fixed == (20,)
    assert written.vertices[20] == pytest.approx([5, 6, np.pi / 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no EDGE_SE2"),
        (PLANAR[:-6], "line 6: EDGE_SE2 takes 11 values, found 8 .*truncated"),
        (PLANAR.replace(" 2 0 0 6 0 7", ""), "line 5: .*not the information matrix"),
        ("EDGE_SE3:QUAT 0 1 1 2 3 0 0 0 1", "line 1: .*not the information matrix"),
        (PLANAR + "FIX 21", "FIX names vertex 21"),
        (PLANAR.replace(" ", ";;", 1).split("\n")[0], "column 2 is empty"),
        (PLANAR + "EDG", "line 7: unknown or truncated record 'EDG'"),
        (PLANAR + SPATIAL, "mixes SE2 and SE3"),
        ("VERTEX_XY 1 0 0\n" + PLANAR, "record 'VERTEX_XY'"),
        (SPATIAL[1:] + SPATIAL, "line 1: unknown"),
        (SPATIAL.replace("_", " ") + SPATIAL, "line 1: unknown"),
        (PLANAR.replace("1.5 0", "nan 0"), "line 5: 'nan' is not a finite number"),
        (PLANAR.replace("1.5 0", "1,5 0"), "decimal point"),
        (PLANAR.replace("6 0 7", "6 0 -7"), "line 5: the information matrix is not positive"),
        (PLANAR.replace("10 20", "20 20"), "line 5: a self-edge"),
        (PLANAR.replace("10 20", "10 21"), "index 21 is out of range"),
        (PLANAR.replace("10 20", "-1 20"), "index '-1' is out of range"),
        (PLANAR + "VERTEX_SE2 11 0 0 0", "disconnected: no path joins vertex 11"),
        (PLANAR + "VERTEX_SE2 10 1 0 0", "vertex 10 was given before"),
        (SPATIAL.replace("0.6 0.8", "0 0"), "not of unit length"),
        (bz2.compress(PLANAR.encode())[:-9], "truncated or damaged"),
        ("1 " * 6000, "longer than the limit"),
        ("\n" * (records.MAX_LINES + 1), "limit of 5000000 lines"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("pack", [bz2.compress, gzip.compress])
def test_a_bomb_is_refused_once_it_passes_the_limit(tmp_path, pack):
    with pytest.raises(InputError, match="unpacks to more than the limit of 100 MB"):
        read(tmp_path, pack(b" " * 10**7) * 2000)
