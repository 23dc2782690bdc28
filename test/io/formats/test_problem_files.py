import zipfile
from dataclasses import asdict, replace
from io import BytesIO

import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.io.formats import problem_files
from simsync_ros.io.formats.problem_files import (
    load_problem,
    load_solution,
    save_problem,
    save_solution,
)
from simsync_ros.sim.graphs import simulate

WORLD = simulate("line", 3, points=12)
ARRAYS = asdict(WORLD.problem)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "problem.npz"


def test_files_hold_the_documented_arrays_and_read_back_exactly(path):
    problem = replace(WORLD.problem, regularization=2.5, fixed_scale=True)
    for record, save, load in (
        (problem, save_problem, load_problem),
        (WORLD.truth, save_solution, load_solution),
    ):
        save(path, record)
        with np.load(path) as stored:
            np.testing.assert_equal(dict(stored), asdict(record))
        np.testing.assert_equal(asdict(load(path)), asdict(record))


def test_other_programs_types_and_extra_arrays_are_accepted(path):
    arrays = ARRAYS | {
        "edges": np.asfortranarray(ARRAYS["edges"], ">u2"),
        "weights": ARRAYS["weights"].astype(np.float32),
        "regularization": np.array([[3]]),
        "notes": np.array([{"never": "read"}]),
    }
    del arrays["fixed_scale"]
    np.savez_compressed(path, **arrays)
    np.testing.assert_equal(asdict(load_problem(path)), ARRAYS | {"regularization": 3})


def test_a_pickle_is_refused_and_never_run(path):
    marker = path.with_name("ran")

    class Payload:
        def __reduce__(self):
            return open, (str(marker), "w")

    np.savez(path, **ARRAYS | {"weights": np.array([Payload()])})
    with pytest.raises(InputError, match="weights holds pickled objects"):
        load_problem(path)
    assert not marker.exists()


def test_a_missing_array_or_file_is_named(path):
    with pytest.raises(InputError, match=r"cannot read .*No such file"):
        load_problem(path)
    np.savez(path, edges=ARRAYS["edges"])
    with pytest.raises(InputError, match="no array named 'offsets'"):
        load_problem(path)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_truncation_and_damage_are_named_or_harmless(path, save):
    save(path, **ARRAYS)
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for length in 0, 3, len(data) // 2, len(data) - 1:
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="truncated"):
            load_problem(path)
    for position in rng.integers(len(data), size=300):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x55]) + data[position + 1 :])
        try:
            loaded = load_problem(path)
        except InputError:
            continue
        np.testing.assert_equal(asdict(loaded), ARRAYS)


@pytest.mark.parametrize(
    ("shape", "packing", "message"),
    [
        ((10**11,), zipfile.ZIP_DEFLATED, "limit of 2000 MB"),
        ((10**9,), zipfile.ZIP_DEFLATED, "limit of 2000 MB"),  # bytes, which widen eightfold
        ((-1,), zipfile.ZIP_DEFLATED, "has the shape"),
        ((100,), zipfile.ZIP_DEFLATED, "truncated"),
        ((100,), zipfile.ZIP_BZIP2, "not packed as numpy"),
    ],
)
def test_an_oversized_array_is_refused_by_its_header(path, shape, packing, message):
    np.savez(path, **{name: value for name, value in ARRAYS.items() if name != "weights"})
    header = BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(path, "a", packing) as archive:
        archive.writestr("weights.npy", header.getvalue())
    with pytest.raises(InputError, match=message):
        load_problem(path)


def test_an_oversized_file_is_refused_unread(path):
    with open(path, "wb") as file:
        file.truncate(problem_files.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 2000 MB"):
        load_problem(path)
