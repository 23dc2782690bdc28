"""Pose graphs in g2o's text format, weighted as SE-Sync weights them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.io.text.decoding import number, shown
from simsync_ros.io.text.records import read_packed_text, records
from simsync_ros.io.text.tables import starts_like_number
from simsync_ros.sync import PoseGraph, Solution
from simsync_ros.sync.problems.checks import unreached

_SUFFIXES = {2: "SE2", 3: "SE3:QUAT"}
# Of each record: the dimension, the number of vertex ids, and the number of further values.
_LAYOUTS = {
    "VERTEX_SE2": (2, 1, 3),
    "EDGE_SE2": (2, 2, 3 + 6),
    "VERTEX_SE3:QUAT": (3, 1, 7),
    "EDGE_SE3:QUAT": (3, 2, 7 + 21),
}
_RECORD_START = re.compile(r"""^[\s"',;]*(VERTEX|EDGE)(_|\d)""", re.IGNORECASE | re.MULTILINE)
_ID = re.compile(r"\+?(\d{1,20})(\.0*)?", re.ASCII)
_SNIFFED_CHARACTERS = 1 << 14
_QUATERNION_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class G2oFile:
    """A pose graph, and what else is needed to write its file again."""

    graph: PoseGraph
    ids: Array  # (N,) uint64, ascending: the file's name of each node
    information: Array  # (E, 3, 3) or (E, 6, 6), translation first
    edge_values: Array  # (E, 9) or (E, 28) as in the file
    vertices: dict[int, list[float]]  # the file's poses, by id
    fixed: tuple[int, ...]  # ids in FIX records


def looks_like_g2o(text: str) -> bool:
    """Whether a text begins with vertices or edges."""
    return _RECORD_START.search(text[:_SNIFFED_CHARACTERS]) is not None


def read_g2o(path: Path | str) -> G2oFile:
    """Read an SE(2) or SE(3) pose graph, plain or compressed."""
    return parse_g2o(read_packed_text(path), path)


def parse_g2o(text: str, path: Path | str) -> G2oFile:
    """As `read_g2o`, from the file's text. `path` is for messages."""
    d, vertices, fixed, edges = _read_records(text, path)
    if not edges:
        raise InputError(f"{path} has no EDGE_SE2 or EDGE_SE3:QUAT line")
    line_numbers, ends, rows = zip(*edges, strict=True)
    for line_number, (i, j) in zip(line_numbers, ends, strict=True):
        if i == j:
            raise InputError(f"{path}, line {line_number}: a self-edge, from vertex {i} to itself")
        if vertices and not (i in vertices and j in vertices):
            raise InputError(
                f"{path}, line {line_number}: vertex index {j if i in vertices else i} is out of "
                "range: no VERTEX line has it"
            )
    ids = np.unique(np.array([*vertices, *(end for pair in ends for end in pair)], np.uint64))
    if unknown := set(fixed) - set(ids.tolist()):
        raise InputError(f"{path}: FIX names vertex {min(unknown)}, which is not in the graph")
    pairs = np.searchsorted(ids, np.array(ends, np.uint64))
    if len(apart := unreached(pairs, len(ids))):
        raise InputError(
            f"{path}: the graph is disconnected: no path joins vertex {ids[apart[0]]} to "
            f"vertex {ids[0]} (is the file truncated?)"
        )
    values, pose_length, size = np.array(rows), 4 * d - 5, 3 * d - 3
    information = np.zeros((len(values), size, size))
    above, beside = np.triu_indices(size)
    information[:, above, beside] = information[:, beside, above] = values[:, pose_length:]
    precisions = []
    for block in information[:, d:, d:], information[:, :d, :d]:
        eigenvalues = np.linalg.eigvalsh(block)
        if not (definite := eigenvalues[:, 0] > np.finfo(float).tiny).all():
            raise InputError(
                f"{path}, line {line_numbers[definite.argmin()]}: the information matrix is not "
                "positive definite, so a weight would be zero or negative"
            )
        precisions.append(1 / (1 / eigenvalues).mean(axis=1))
    kappa, tau = precisions[0] / (d - 1), precisions[1]
    graph = PoseGraph(pairs, _rotations(values[:, d:pose_length]), values[:, :d], kappa, tau)
    return G2oFile(graph, ids, information, values, vertices, tuple(dict.fromkeys(fixed)))


def write_g2o(path: Path | str, source: G2oFile, solution: Solution) -> None:
    """The graph with the solution's poses, moved so that the first fixed vertex stays in place.

    Without a FIX record that is the vertex with the lowest id. Further fixed vertices move like
    any other, so they are not written as fixed.
    """
    d, ids = source.graph.dimension, source.ids.tolist()
    rotations, positions = solution.rotations, solution.translations
    held = next((id_ for id_ in (*source.fixed[:1], ids[0]) if id_ in source.vertices), None)
    if held is not None:
        pose, node = np.array(source.vertices[held]), ids.index(held)
        turn = _rotations(pose[None, d:])[0] @ rotations[node].T
        rotations, positions = turn @ rotations, (positions - positions[node]) @ turn.T + pose[:d]
    if d == 2:
        orientations = np.arctan2(rotations[:, 1, :1], rotations[:, 0, :1])
    else:
        orientations = Rotation.from_matrix(rotations).as_quat()
    with replacing(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        for id_, values in zip(ids, np.hstack([positions, orientations]).tolist(), strict=True):
            print(f"VERTEX_{_SUFFIXES[d]}", id_, *values, file=file)
        if source.fixed:
            print("FIX", source.fixed[0], file=file)
        for (i, j), values in zip(source.graph.edges, source.edge_values.tolist(), strict=True):
            print(f"EDGE_{_SUFFIXES[d]}", ids[i], ids[j], *values, file=file)


def _read_records(
    text: str, path: Path | str
) -> tuple[int, dict[int, list[float]], list[int], list[tuple[int, list[int], list[float]]]]:
    """The dimension, vertices, fixed ids, and each edge's line number, ids and values."""
    d, vertices, fixed, edges = 0, dict[int, list[float]](), list[int](), []
    for line_number, (tag, *fields) in records(text, path):
        where = f"{path}, line {line_number}"
        if tag.upper() == "FIX":
            fixed += [_vertex_id(field, where) for field in fields]
            continue
        if tag.upper() not in _LAYOUTS:
            if not d and not looks_like_g2o(tag) and not _holds_numbers(fields):
                continue  # a title or a header
            raise InputError(
                f"{where}: unknown or truncated record {shown(tag)}; "
                f"supported are {', '.join(_LAYOUTS)} and FIX"
            )
        dimension, id_count, value_count = _LAYOUTS[tag.upper()]
        if d not in (0, dimension):
            raise InputError(f"{where}: the file mixes SE2 and SE3 records")
        d, values = dimension, [number(field, path, line_number) for field in fields[id_count:]]
        if len(values) != value_count:
            hint = " (is the file truncated?)" * (len(values) < value_count)
            if id_count == 2 and len(values) == 4 * d - 5:
                hint = ": the pose is there, but not the information matrix that must follow it"
            expected = id_count + value_count
            raise InputError(f"{where}: {tag} takes {expected} values, found {len(fields)}{hint}")
        if d == 3 and abs(math.hypot(*values[3:7]) - 1) > _QUATERNION_TOLERANCE:
            raise InputError(f"{where}: the quaternion {values[3:7]} is not of unit length")
        ids = [_vertex_id(field, where) for field in fields[:id_count]]
        if id_count == 2:
            edges.append((line_number, ids, values))
        elif vertices.setdefault(ids[0], values) != values:
            raise InputError(f"{where}: vertex {ids[0]} was given before, with another pose")
    return d, vertices, fixed, edges


def _holds_numbers(fields: list[str]) -> bool:
    """A first record with a mistyped tag must not pass for a title and vanish."""
    return sum(map(starts_like_number, fields)) >= max(4, len(fields) - 1)


def _vertex_id(field: str, where: str) -> int:
    match = _ID.fullmatch(field)
    if match is None or int(match[1]) >= 2**64:
        raise InputError(f"{where}: vertex index {shown(field)} is out of range or not an integer")
    return int(match[1])


def _rotations(orientations: Array) -> Array:
    """Matrices from angles (n, 1) or from quaternions (n, 4) in the order x, y, z, w."""
    if orientations.shape[1] == 4:
        return Rotation.from_quat(orientations).as_matrix()
    cosine, sine = np.cos(orientations), np.sin(orientations)
    return np.hstack([cosine, -sine, sine, cosine]).reshape(-1, 2, 2)
