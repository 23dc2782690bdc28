"""Scale, gravity, biases and the time offset, from the IMU and a stretch of tracked frames."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.ndimage import binary_dilation, convolve1d, label
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import nearest_rotation, rotation_angle
from simsync_ros.mapping.fusion.inertial import Chain, ImuState
from simsync_ros.mapping.fusion.screening import screen
from simsync_ros.mapping.refine.factors.motion import turn_residuals
from simsync_ros.vision.preintegration import GRAVITY
from simsync_ros.vision.sensors import Imu, ImuSamples

# Standard deviations before any measurement
WRONG_SIGN = "the IMU's accelerations have the wrong sign"

_RATE_BIAS, _FORCE_BIAS, _OFFSET_S = 0.1, 0.1, 0.02
# Of a frame's pose by the images: rotation, position in median depths, and share of the last step
_SEEN_TURN, _SEEN_POSITION, _SEEN_STEP = np.radians(0.1), 5e-4, 0.01
_LEAST_STEP = 2e-4  # median depths
_LEAST_MISFIT, _SUSPICIOUS_MISFIT = 1.0, 1.5
_FIRST_DOUBT, _ROBUST_ROUNDS = 0.3, 6
_OUTLYING_STEP, _MOST_OUTLYING = 6.0, 0.4  # standard deviations, and share of the steps
_TURN_ROUNDS, _GRAVITY_ROUNDS = 3, 3
_OUTLYING_CHI2 = 9.0
_OUTLYING_FORCE = 1.5, 6.0  # standard deviations, and times the equations' median error
_MOST_JOLTED = 0.15  # share of the equations
_ROUGHER = 1.5  # than the images' accelerations, for the IMU's to be the wrong ones
_DEPTHS_M = np.geomspace(0.03, 1000, 150)  # the scene's median depths that are tried
_CONFIDENCE = 3.0  # standard deviations out to which the scale's likelihood is followed
_MOST_TURN_MISFIT, _MOST_FORCE_MISFIT = 4.0, 4.0
_MOST_RATE_BIAS, _MOST_FORCE_BIAS = 0.25, 1.0
_SAME_UNIT = 4.0, 0.08  # standard deviations or a share, within which the map's metre is taken
_OTHER_SIGN = 5.0  # standard deviations by which it must fit better
_CLEARLY_BETTER = 0.3  # share of the error that another mount leaves
_WORTH_TELLING = np.radians(3)


@dataclass(frozen=True, eq=False)
class Stretch:
    """Frames some tenths of a second apart, without a gap in the IMU's readings."""

    stamps_ns: Array
    rotations: Array  # (n + 1, 3, 3) camera to map
    positions: Array
    depth: float  # the scene's median, in the map's unit
    imu: Imu
    samples: ImuSamples


@dataclass(frozen=True, eq=False)
class Alignment:
    """What a stretch shows. Only `fault` means anything if there is one."""

    stretch: Stretch
    state: ImuState
    scale: float  # metres in the map's unit
    deviation: float  # as a share of that; large without acceleration
    misfit: float  # of the equations, in standard deviations
    step_errors: Array  # (n, 3) of the images' steps that the IMU rejects; zero for the others
    up: Array  # (3,) in the map
    fault: str
    damage: str = ""  # what the readings show by themselves; it has been allowed for
    excess_gravity: float = 0.0  # the share by which the accelerometer overstates gravity

    @property
    def fits_unit(self) -> bool:
        """Whether the map's unit can be the metre."""
        return _can_be_one(self.scale, self.deviation)

    @property
    def span(self) -> tuple[int, int]:
        """The first stamp and the last."""
        return int(self.stretch.stamps_ns[0]), int(self.stretch.stamps_ns[-1])


def align(stretch: Stretch, metric: bool) -> Alignment:
    """The best fit over all scales, so that it needs no guess and no start at rest.

    With `metric`, gravity and the biases are those that go with a scale of one, if that can be.
    """
    stretch = replace(stretch, samples=(samples := screen(stretch.samples)))
    state, chain, fault = _align_turns(stretch)
    steps = np.linalg.norm(np.diff(stretch.positions, axis=0), axis=1)
    nominal = np.hypot(_SEEN_STEP * steps, _LEAST_STEP * stretch.depth)
    profile, errors = _Profile(stretch, chain, nominal), np.zeros((len(steps), 3))
    if not fault and profile.fits_better_negated():
        fault = WRONG_SIGN
    if not fault and (profile.misfit > _LEAST_MISFIT or profile.outlying().any()):
        profile = _without_jolts(stretch, chain, nominal, profile) or profile
    if not fault and profile.misfit > _SUSPICIOUS_MISFIT:
        # Some steps of the images may be wrong. Doubt them all at first, and then ever fewer.
        spread = nominal + _FIRST_DOUBT * np.median(steps)
        for _ in range(_ROBUST_ROUNDS):
            profile = _Profile(stretch, chain, spread)
            errors = profile.step_errors()
            spread = np.hypot(nominal, np.linalg.norm(errors, axis=1))
    scale, deviation, misfit = profile.scale, profile.deviation, profile.misfit
    outlying = np.linalg.norm(errors, axis=1) > _OUTLYING_STEP * nominal
    unit = 1.0 if metric and _can_be_one(scale, deviation) else scale
    _, (gravity,), (bias,) = profile.fit(np.array([unit]))
    if not fault and (
        misfit > _MOST_FORCE_MISFIT
        or outlying.mean() > _MOST_OUTLYING
        or np.linalg.norm(bias) > _MOST_FORCE_BIAS
    ):
        fault = "the IMU's accelerations do not fit the camera's motion at any scale"
    state, up = replace(state, accelerometer_bias=bias), -gravity / GRAVITY
    lifted = (stretch.rotations @ stretch.imu.camera_from_imu.rotation @ bias @ up).mean()
    return Alignment(
        *(stretch, state, scale, deviation, misfit, errors * outlying[:, None], up, fault),
        damage=samples.damage,
        excess_gravity=float(lifted / GRAVITY),
    )


def _without_jolts(
    stretch: Stretch, chain: Chain, step_deviations: Array, profile: "_Profile"
) -> "_Profile | None":
    """The fit without a few equations, if the IMU is to blame for them.

    Motion is smooth, so where the two disagree, the one that shows a sudden change is wrong.
    """
    for _ in range(_ROBUST_ROUNDS):
        felt, seen = profile.velocity_changes()
        profile = _Profile(stretch, chain, step_deviations, ((felt - seen) ** 2).sum(axis=1))
    jolted = profile.outlying()
    if not 0 < jolted.mean() <= _MOST_JOLTED:
        return None
    felt, seen = profile.velocity_changes()
    events = label(binary_dilation(jolted))[0]
    felt_roughness, seen_roughness = (
        np.bincount(
            events, (convolve1d(changes / chain.spans[:, None], [1, -2, 1], 0) ** 2).sum(axis=1)
        )
        for changes in (felt, seen)
    )
    if (felt_roughness < _ROUGHER * seen_roughness)[1:].any():
        return None
    slack = (events > 0) * ((felt - seen) ** 2).sum(axis=1).max() * _OUTLYING_CHI2
    return _Profile(stretch, chain, step_deviations, slack)


def _can_be_one(scale: float, deviation: float) -> bool:
    return bool(abs(np.log(scale)) <= max(_SAME_UNIT[0] * deviation, _SAME_UNIT[1]))


def _align_turns(stretch: Stretch) -> tuple[ImuState, Chain, str]:
    """The gyroscope's bias and the time offset, by robust Gauss-Newton steps."""
    unknowns, prior = np.zeros(4), np.diag(np.repeat([_RATE_BIAS, _OFFSET_S], [3, 1]) ** -2)
    for done in range(_TURN_ROUNDS + 1):
        state = ImuState(unknowns[:3], offset_s=float(unknowns[3]))
        chain = Chain(stretch.imu, stretch.samples, stretch.stamps_ns, state)
        errors = turn_residuals(chain.turns, stretch.rotations)[0]
        variances = chain.turn_variances + _SEEN_TURN**2
        chi2 = (errors**2).sum(axis=1) / variances
        if done == _TURN_ROUNDS:
            break
        weights = 1 / (variances * (1 + chi2 / max(_OUTLYING_CHI2, np.median(chi2))))
        by_offset = chain.rates[1:] - np.einsum("kab,ka->kb", chain.turns, chain.rates[:-1])
        slopes = np.dstack([chain.turn_by_bias, by_offset])
        hessian = np.einsum("k,kab,kac->bc", weights, slopes, slopes) + prior
        pull = np.einsum("k,kab,ka->b", weights, slopes, errors) - prior @ unknowns
        unknowns = unknowns + np.linalg.solve(hessian, pull)
    agrees = np.quantile(chi2, 0.75) < 3 * _MOST_TURN_MISFIT**2
    if agrees and np.linalg.norm(state.gyroscope_bias) < _MOST_RATE_BIAS:
        return state, chain, ""
    return state, chain, _turn_fault(stretch)


def _turn_fault(stretch: Stretch) -> str:
    """Name the likeliest reason why the gyroscope and the images disagree."""
    rotations, samples = stretch.rotations, stretch.samples
    turns = Rotation.from_matrix(rotations[:-1].transpose(0, 2, 1) @ rotations[1:]).as_rotvec()
    seen = turns / np.diff(stretch.stamps_ns)[:, None] * 1e9
    sums = np.vstack([np.zeros(3), samples.rates.cumsum(axis=0)])
    rows = np.searchsorted(samples.stamps_ns, stretch.stamps_ns)
    felt = np.diff(sums[rows], axis=0) / np.maximum(np.diff(rows), 1)[:, None]
    felt = felt @ stretch.imu.camera_from_imu.rotation.T
    if np.linalg.norm(felt) > np.degrees(0.5) * np.linalg.norm(seen) > 0:
        return "the IMU's rates are far larger than the camera's, as if in deg/s"
    seen, felt = seen - seen.mean(axis=0), felt - felt.mean(axis=0)
    better = nearest_rotation(seen.T @ felt)
    angle, left = rotation_angle(better), np.linalg.norm(seen - felt @ better.T)
    if angle > _WORTH_TELLING and left < _CLEARLY_BETTER * np.linalg.norm(seen - felt):
        return f"the IMU's mount is wrong by about {np.degrees(angle):.0f} degrees"
    return "the IMU's rates do not fit the camera's turns"


class _Profile:
    """The cost of the chain's equations as a function of the scale.

    The images' noise grows with the scale. Left out, it would pull the scale towards zero.
    """

    def __init__(
        self, stretch: Stretch, chain: Chain, step_deviations: Array, slack: Array | None = None
    ) -> None:
        """`slack` (n - 1,) is added to the variances of the equations."""
        D = chain.differences
        by_step = D[:, :0:-1].cumsum(axis=1)[:, ::-1] * step_deviations
        seen = (_SEEN_POSITION * stretch.depth) ** 2 * D @ D.T + by_step @ by_step.T
        forces, by_bias = chain.measured(stretch.rotations)
        by_gravity = chain.spans[:, None, None] * np.eye(3)
        columns = np.dstack([-by_gravity, -by_bias, D @ stretch.positions, -forces])
        felt, to_steps = chain.covariance, (by_step * step_deviations).T
        self._unmixed = columns
        if chain.damaged:  # the three axes no longer share one covariance
            seen, to_steps = np.kron(seen, np.eye(3)), np.kron(to_steps, np.eye(3))
            felt, columns = chain.full_covariance(stretch.rotations), columns.reshape(-1, 1, 8)
        self._variances = np.diag(felt), np.diag(seen)
        if slack is not None:
            felt = felt + np.diag(np.repeat(slack, len(felt) // len(slack)))
        # In this basis both covariances are diagonal, and so is their sum at any scale.
        self._seen_variances, basis = scipy.linalg.eigh(seen, felt)
        self._columns = columns = np.tensordot(basis.T, columns, 1)
        self._to_steps = to_steps @ basis
        self._products = columns.transpose(0, 2, 1) @ columns
        self._down = -forces.sum(axis=0)

        self._tried = scales = _DEPTHS_M / stretch.depth
        costs, self._equations = self.fit(scales)[0], 3 * len(chain.spans)
        at_an_end = costs.argmin() in (0, len(costs) - 1)
        finer = scales[costs.argmin()] * (scales[1] / scales[0]) ** np.linspace(-2, 2, 81)
        scales, costs = np.r_[scales, finer], np.r_[costs, self.fit(finer)[0]]
        self.scale = float(scales[costs.argmin()])
        self.misfit = float(np.sqrt(costs.min() / self._equations))
        likely = scales[costs <= costs.min() + (_CONFIDENCE * max(self.misfit, _LEAST_MISFIT)) ** 2]
        reach = np.abs(np.log(likely / self.scale)).max() + np.log(finer[1] / finer[0])
        self.deviation = np.inf if at_an_end else float(reach / _CONFIDENCE)

    def fits_better_negated(self) -> bool:
        """Whether a negative scale fits well, and clearly better than any positive one."""
        cost = self.fit(-self._tried)[0].min()
        variance, gain = cost / self._equations, self.misfit**2 * self._equations - cost
        return bool(
            variance < _MOST_FORCE_MISFIT**2
            and gain > _OTHER_SIGN**2 * max(variance, _LEAST_MISFIT**2)
        )

    def velocity_changes(self) -> tuple[Array, Array]:
        """Each equation's two sides (n - 1, 3) at the best scale: the IMU's, and the images'."""
        _, (gravity,), (bias,) = self.fit(np.array([self.scale]))
        return -self._unmixed @ np.r_[gravity, bias, 0, 1], self.scale * self._unmixed[..., 6]

    def outlying(self) -> Array:
        """Which equations (n - 1,) miss by more than their noise, whatever their slack."""
        felt, seen = self.velocity_changes()
        variances = (self._variances[0] + self.scale**2 * self._variances[1]).reshape(len(felt), -1)
        errors = np.sqrt(((felt - seen) ** 2 / variances).mean(axis=1))
        return errors > max(_OUTLYING_FORCE[0], _OUTLYING_FORCE[1] * float(np.median(errors)))

    def step_errors(self) -> Array:
        """The likeliest errors (n, 3) of the images' steps at the best scale, in the map's unit."""
        _, (gravity,), (bias,) = self.fit(np.array([self.scale]))
        residuals = self._columns @ np.r_[gravity, bias, self.scale, 1]
        weights = self.scale / (1 + self.scale**2 * self._seen_variances)
        return (self._to_steps @ (weights[:, None] * residuals)).reshape(-1, 3)

    def fit(self, scales: Array) -> tuple[Array, Array, Array]:
        """For each scale (s,), the least cost, and the gravity and bias (s, 3) that give it."""
        weights = 1 / (1 + np.outer(scales**2, self._seen_variances))
        gram = np.tensordot(weights, self._products, 1)
        gram[:, 3:6, 3:6] += np.eye(3) / _FORCE_BIAS**2
        values = np.zeros((len(scales), 8))
        values[:, :3], values[:, 6], values[:, 7] = self._down, scales, 1
        for _ in range(_GRAVITY_ROUNDS):
            # A step on the sphere: the last row and column keep it at right angles to gravity.
            values[:, :3] *= GRAVITY / np.linalg.norm(values[:, :3], axis=1, keepdims=True)
            system, pull = np.zeros((len(scales), 7, 7)), -(gram @ values[..., None])[:, :7]
            system[:, :6, :6], pull[:, 6] = gram[:, :6, :6], 0
            system[:, 6, :3] = system[:, :3, 6] = values[:, :3]
            values[:, :6] += np.linalg.solve(system, pull)[:, :6, 0]
        values[:, :3] *= GRAVITY / np.linalg.norm(values[:, :3], axis=1, keepdims=True)
        return np.einsum("sa,sab,sb->s", values, gram, values), values[:, :3], values[:, 3:6]
