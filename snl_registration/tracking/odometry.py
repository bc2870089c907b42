"""A robot's odometry as one unbroken path, whatever its driver does."""

import math
from collections.abc import Sequence

import numpy as np

from snl_registration.numerics.arrays import Floats

# The columns of a path. The last four are sums: metres, radians, and the variances of position
# and yaw where the path had to be guessed.
PLACE, YAW, PITCH, ROLL, TRAVEL, TURNING, GUESSED, GUESSED_YAW = slice(0, 3), 3, 4, 5, 6, 7, 8, 9

KEPT_SECONDS = 5.0
# A step is a jump or a reset when it leaves the last velocity by more than these accelerations
# would explain, in m/s² and rad/s², and by this many metres or radians more.
HARDEST_ACCELERATIONS = (10.0, 60.0)
SMALLEST_JUMP = 0.3
# A stream has stopped after this long, and three of its periods.
SILENCE = 0.5

LATE = "odometry that is late or repeated"
JUMPED = "odometry that jumped or was reset"


def euler_angles(quaternion: Sequence[float]) -> tuple[float, float, float]:
    """Yaw, pitch and roll, about z, y and x in turn, of (x, y, z, w) of any length."""
    x, y, z, w = quaternion
    tilt = 2 * (w * y - z * x) / (x * x + y * y + z * z + w * w)
    return (
        math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z),
        math.asin(max(-1.0, min(1.0, tilt))),
        math.atan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z),
    )


def quaternion(
    yaw: float, pitch: float = 0.0, roll: float = 0.0
) -> tuple[float, float, float, float]:
    (cy, sy), (cp, sp), (cr, sr) = ((math.cos(a / 2), math.sin(a / 2)) for a in (yaw, pitch, roll))
    return (
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
        cr * cp * cy + sr * sp * sy,
    )


def carried(poses: Floats, arms: Floats) -> Floats:
    """(m, 3): where points on a robot are in the path's frame, at (m, columns) poses."""
    points = np.array(arms, float)
    for angle, (a, b) in ((ROLL, (1, 2)), (PITCH, (2, 0)), (YAW, (0, 1))):
        cos, sin = np.cos(poses[:, angle]), np.sin(poses[:, angle])
        first, second = points[:, a].copy(), points[:, b].copy()
        points[:, a], points[:, b] = cos * first - sin * second, sin * first + cos * second
    return points + poses[:, PLACE]


def seen_from(poses: Floats, points: Floats) -> Floats:
    """Points of the path's frame, in the level frame of the robot at one pose or at one each."""
    cos, sin, seen = np.cos(poses[..., YAW]), np.sin(poses[..., YAW]), points - poses[..., PLACE]
    east, north = seen[..., 0].copy(), seen[..., 1].copy()
    seen[..., 0], seen[..., 1] = cos * east + sin * north, cos * north - sin * east
    return seen


class Odometry:
    def __init__(self) -> None:
        self.stamp = -math.inf  # of the newest message
        self.reported = (0.0, 0.0, 0.0, 0.0)  # its x, y, z and yaw, in the driver's own frame
        self.twist = (0.0, 0.0, 0.0, 0.0)  # their rates, in the robot's level frame
        self.began = -math.inf  # since when the path is unbroken
        self._period = 0.0
        self._path, self._count = np.zeros((64, 11)), 0  # rows of the stamp, then the columns
        self._last: list[float] = []  # the newest row
        self._messages = 0  # since it began
        self._guessed = False  # the newest step had to be
        self._carried = False  # the spare row is up to date

    def add(self, stamp: float, position: Sequence[float], orientation: Sequence[float]) -> str:
        """Takes a message, and returns what was wrong with it, if anything."""
        if stamp <= self.stamp:
            return LATE
        yaw, pitch, roll = euler_angles(orientation)
        (x, y, z), (x0, y0, z0, yaw0) = position, self.reported
        elapsed, fresh, fault = stamp - self.stamp, self.is_fresh(stamp), ""
        if self._count:
            self._period += (min(elapsed, 2.0) - self._period) / min(self._messages, 16)
        self.stamp, self.reported = stamp, (x, y, z, yaw)
        if not fresh:
            self.began, self.twist = stamp, (0.0, 0.0, 0.0, 0.0)
            self._count, self._messages, self._guessed = 0, 0, False
            self._append([stamp, x, y, z, yaw, pitch, roll, 0, 0, 0, 0])
            return ""
        cos, sin = math.cos(yaw0), math.sin(yaw0)
        step = [cos * (x - x0) + sin * (y - y0), cos * (y - y0) - sin * (x - x0), z - z0]
        step.append(math.remainder(yaw - yaw0, math.tau))
        span, guessed = max(elapsed, self._period), 0.0  # messages may arrive in bursts
        expected = [rate * span for rate in self.twist]
        surprises = math.dist(step[:3], expected[:3]), abs(step[3] - expected[3])
        reach = span * (span if self._messages > 1 else 3)
        pairs = zip(surprises, HARDEST_ACCELERATIONS, strict=True)
        jumped = any(surprise > SMALLEST_JUMP + most * reach for surprise, most in pairs)
        if jumped or (not any(self.reported) and max(surprises) > span**2):
            step, guessed, fault = expected, (span / 2) ** 2, JUMPED
        # A true change of speed must not look like a jump for ever.
        blend = self._period / max(self._period, 0.1) if not fault else 0.0
        if fault and self._guessed:
            self.stamp = -math.inf
        self._guessed = bool(fault)
        # Times of receipt jitter, while the driver's own period is steady.
        usual = self._period if elapsed < 3 * self._period else elapsed
        forward, left, up, turn = step
        rates = [
            old + blend * (new / usual - old) for old, new in zip(self.twist, step, strict=True)
        ]
        self.twist = rates[0], rates[1], rates[2], rates[3]
        _, x, y, z, yaw, _, _, travel, turning, doubt, _ = self._last
        cos, sin = math.cos(yaw), math.sin(yaw)
        place = x + cos * forward - sin * left, y + sin * forward + cos * left, z + up
        sums = travel + math.hypot(forward, left, up), turning + abs(turn), *[doubt + guessed] * 2
        self._append([stamp, *place, yaw + turn, pitch, roll, *sums])
        return fault

    def _append(self, row: list[float]) -> None:
        if self._count + 1 == len(self._path):  # `at` needs a spare row
            old = np.searchsorted(self._path[: self._count, 0], row[0] - KEPT_SECONDS)
            kept = self._path[max(int(old) - 1, 0) : self._count]
            self._path, self._count = np.pad(kept, ((0, len(kept) + 64), (0, 0))), len(kept)
        self._path[self._count] = self._last = row
        self._count, self._messages, self._carried = self._count + 1, self._messages + 1, False

    def is_fresh(self, now: float) -> bool:
        patience = max(SILENCE, 3 * self._period) if self._period else 2.0
        return now - self.stamp <= patience

    @property
    def newest(self) -> Floats:
        return np.array(self._last[1:])

    def at(self, stamps: Floats) -> Floats:
        """(m, columns) poses: interpolated, and beyond the newest carried on at its velocity."""
        path = self._path[: self._count + 1]
        if not self._carried:
            self._carry_on()
        earlier = path[1:-1, 0].searchsorted(stamps)
        before = path[earlier]
        ways = path[earlier + 1] - before
        shares = np.minimum(np.maximum((stamps - before[:, 0]) / ways[:, 0], 0), 1)
        return (before + shares[:, None] * ways)[:, 1:]

    def _carry_on(self) -> None:
        """Fills the spare row with where the newest velocity leads."""
        last, (forward, left, up, turn), self._carried = self._last, self.twist, True
        cos, sin = math.cos(last[1 + YAW]), math.sin(last[1 + YAW])
        rates = [1, cos * forward - sin * left, sin * forward + cos * left, up, turn, 0, 0]
        rates += [math.hypot(forward, left, up), abs(turn), 0, 0]
        self._path[self._count] = [v + 10 * rate for v, rate in zip(last, rates, strict=True)]
