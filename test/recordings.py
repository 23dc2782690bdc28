"""Small recordings, files as users save them, and a solved map, for tests of input and output."""

import codecs
import re
import resource
from contextlib import contextmanager
from fractions import Fraction
from itertools import groupby, zip_longest

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.calibration import open_calibration, write_calibration
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.result import Cloud, MapResult, Quality
from simsync_ros.sync import Problem, synchronize

CAMERA = Camera(64, 48, 50.0, 51.0, 31.5, 23.5)
START_NS = 1_305_031_102_175_304_000
PERIOD_NS = 33_000_000

SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank-lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no-last-newline": lambda text: text.rstrip().encode(),
    "fenced": lambda text: f"```text\n{text.rstrip()}\n```\n".encode(),
    "latin-1-comment": lambda text: ("# Büro\n" + text).encode("latin-1"),
}
TABLE_SAVED_AS = SAVED_AS | {
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "commas": lambda text: text.replace(" ", ",").encode(),
    "commas-and-spaces": lambda text: text.replace(" ", ", ").encode(),
    "semicolons": lambda text: text.replace(" ", ";").replace("\n", ";;\n;;\n").encode(),
    "decimal-commas": lambda text: re.sub(
        r"(?<![\w/])(\d+)\.(\d+)(?![\d.])", r"\1,\2", text.replace(" ", ";")
    ).encode(),
    "quoted": lambda text: "".join(
        '"' + line.replace(" ", '","') + '"\n' for line in text.splitlines()
    ).encode(),
    "title": lambda text: ("Export of run 3\n\n" + text).encode(),
}


def image(index):
    """RGB whose channels differ, and whose red tells the frame."""
    return np.full((CAMERA.height, CAMERA.width, 3), (20 * index % 256, 100, 200), np.uint8)


def texture(seed=0, size=(240, 320)):
    """Grey blotches from 20 to 235."""
    coarse = np.random.default_rng(seed).uniform(20, 235, (size[0] // 4, size[1] // 4))
    return cv2.resize(coarse, size[::-1]).astype(np.uint8)


def video_packets(encoder, count=6, **options):
    """Each packet of `image(0)`, `image(1)` and so on, after the number of its image."""
    import av

    context = av.CodecContext.create(encoder, "w")
    context.width, context.height, context.pix_fmt = CAMERA.width, CAMERA.height, "yuv420p"
    context.time_base = Fraction(1, 30)
    context.options = {"crf": "10", "x265-params": "log-level=none", **options}
    frames = [av.VideoFrame.from_ndarray(image(index), "rgb24") for index in range(count)]
    for index, frame in enumerate(frames):
        frame.pts = index
    return [(one.pts, bytes(one)) for frame in (*frames, None) for one in context.encode(frame)]


def read_calibration(path):
    return open_calibration(path).left().raw


def index_of(frame):
    return round(frame.image[24, 32, 0] / 20)


def rvl(samples):
    """The RVL stream of a depth image, written one number at a time as Wilson describes it."""
    numbers, previous = [], 0
    runs = [list(run) for _, run in groupby([0, *samples.ravel().tolist()], key=bool)]
    runs[0].pop()
    for zeros, values in zip_longest(runs[::2], runs[1::2], fillvalue=[]):
        numbers += [len(zeros), len(values)]
        for value in values:
            step, previous = value - previous, value
            numbers.append(2 * step if step >= 0 else -2 * step - 1)
    digits = ""
    for number in numbers:
        *low, top = map(int, f"{number:o}"[::-1])
        digits += "".join(f"{8 + digit:x}" for digit in low) + str(top)
    words = (digits[k : k + 8].ljust(8, "0") for k in range(0, len(digits), 8))
    return b"".join(bytes.fromhex(word)[::-1] for word in words)


def write_tum_folder(folder, count=6):
    """Every third frame has depth, 5 ms late, of `index + 1` metres."""
    (folder / "rgb").mkdir(parents=True)
    (folder / "depth").mkdir()
    indices = {"rgb": "", "depth": ""}
    for index in range(count):
        pictures = {"rgb": (0, image(index)[..., ::-1])}
        if index % 3 == 0:
            pictures["depth"] = (5_000_000, np.full((48, 64), 5000 * (index + 1), np.uint16))
            pictures["depth"][1][44, 60] += 5  # a step of one millimetre shows the unit
        for kind, (delay, pixels) in pictures.items():
            digits = str((START_NS + index * PERIOD_NS + delay) // 1000)
            stamp = f"{digits[:-6]}.{digits[-6:]}"
            cv2.imwrite(str(folder / kind / f"{stamp}.png"), pixels)
            indices[kind] += f"{stamp} {kind}/{stamp}.png\n"
    for kind, text in indices.items():
        (folder / f"{kind}.txt").write_text(text)
    write_calibration(folder / "camera.yaml", CAMERA)
    return folder


BODY_FROM_LEFT = Sim3.from_quaternion([0.5, -0.5, 0.5, -0.5], [0.2, 0.0, 0.1])


def write_euroc_folder(folder, baseline=0.1, right_lag_ns=0, rate=0.5, gravity=9.81):
    """Six pairs at 20 Hz from 1 s on. The body goes along x at 2 m/s, turning about z."""

    def write(sensor, header, rows, pose, description=""):
        (place := folder / "mav0" / sensor).mkdir(parents=True, exist_ok=True)
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        (place / "data.csv").write_text(f"#{header}\n{text}")
        data = [*np.c_[pose.rotation, pose.translation].ravel().tolist(), 0, 0, 0, 1]
        (place / "sensor.yaml").write_text(f"T_BS:\n  rows: 4\n  data: {data}\n{description}")

    lens = "resolution: [64, 48]\ncamera_model: pinhole\nintrinsics: [50, 51, 31.5, 23.5]\n"
    for side, sensor in enumerate(("cam0", "cam1")):
        stamps = [10**9 + 50_000_000 * k - side * right_lag_ns for k in range(6)]
        pose = BODY_FROM_LEFT @ Sim3(translation=np.array([side * baseline, 0, 0]))
        write(sensor, "timestamp [ns],filename", [(t, f"{t}.png") for t in stamps], pose, lens)
        (data := folder / "mav0" / sensor / "data").mkdir(exist_ok=True)
        for k, stamp in enumerate(stamps):
            cv2.imwrite(str(data / f"{stamp}.png"), image(k + 6 * side)[..., ::-1])
    stamps = range(3_000_000, 1_400_000_000, 10_000_000)
    noise = "gyroscope_noise_density: 1.0e-4\naccelerometer_noise_density: 2.0e-3\n"
    write("imu0", "timestamp", [(t, 0, 0, rate, 0, 0, gravity) for t in stamps], Sim3(), noise)
    halves = [(t, t / 1e9 * rate / 2) for t in stamps]
    write(
        "state_groundtruth_estimate0",
        "timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w, q_RS_x, q_RS_y, q_RS_z",
        [(t, 2 * t / 1e9, 0, 0, np.cos(half), 0, 0, np.sin(half)) for t, half in halves],
        Sim3(),
    )
    return folder


def solved_room(fixed_scale=False, map_from_room=None):
    """A camera turns on a circle in a box: red floor (y = 1), blue ceiling, green walls.

    Returns the result, the cloud, the history and the true trajectory, which is twice as large
    unless the scale is fixed, and 1 cm off in turns.
    """
    rng = np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    rotations = Rotation.from_rotvec(np.outer(angles, (0, 1, 0))).as_matrix()
    positions = np.stack([np.cos(angles) - 1, 0 * angles, -np.sin(angles)], axis=1)
    stamps = START_NS + PERIOD_NS * np.arange(40)
    points = rng.uniform(-1, 1, (30_000, 3))
    faces, sides = rng.integers(3, size=len(points)), rng.choice((-1, 1), len(points))
    points[np.arange(len(points)), faces] = sides
    colors = 255 * np.eye(3, dtype=np.uint8)[np.where(faces == 1, 1 - sides, 1)]
    points = points * (2, 1, 2) - (1, 0, 0)

    keyframes = np.arange(0, 40, 5)
    edges = np.array([(k, k + 1) for k in range(7)] + [(0, 7)])
    landmarks = points[:80].reshape(8, 10, 3)

    def seen(nodes):
        local = (landmarks - positions[keyframes[nodes], None]) @ rotations[keyframes[nodes]]
        return local.reshape(-1, 3) + rng.normal(0, 1e-3, (80, 3))

    ends = seen(edges[:, 0]), seen(edges[:, 1])
    problem = Problem(edges, 10 * np.arange(9), *ends, np.full(80, 1e4), fixed_scale=fixed_scale)
    solved = synchronize(problem)
    wobble = np.outer(0.01 * (-1.0) ** np.arange(40), (0, 1, 0))
    truth = Trajectory(stamps, rotations, (1 if fixed_scale else 2) * positions + wobble + 5)
    move, solution = map_from_room or Sim3(), solved.solution
    result = MapResult(
        problem=problem,
        solution=type(solution)(
            solution.scales, move.rotation @ solution.rotations, move.apply(solution.translations)
        ),
        certificate=solved.certificate,
        keyframe_sessions=np.zeros(8, np.int64),
        trajectories={0: Trajectory(stamps, move.rotation @ rotations, move.apply(positions))},
        quality=Quality((), np.zeros(8, bool)),
        keyframe_stamps_ns=stamps[keyframes],
        loop_edges=np.arange(8) == 7,
        frame_stamps_ns=stamps,
        frame_rotations=move.rotation @ rotations,
        frame_positions=move.apply(positions),
        camera=CAMERA,
        metric=fixed_scale,
        median_depth=2.0,
        segments=1,
    )
    history = [(int(stamp), solved.certificate) for stamp in stamps[keyframes[1:]]]
    return result, Cloud(move.apply(points).astype(np.float32), colors), history, truth


@contextmanager
def files_limited_to(size):
    """The kernel refuses to grow any file past `size`, as a full disk would."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}
