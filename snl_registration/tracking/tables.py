"""What the tracker remembers of each node and each link, besides its belief."""

from typing import Any, ClassVar

import numpy as np

from snl_registration.numerics.arrays import Floats, Ints, Mask, distinct, run_heads
from snl_registration.tracking.odometry import PATH_WIDTH

NEVER = -1e30
# A link that has just stepped away from a track is blocked. It gets a say after this many seconds.
BLOCKAGE = 5.0


class _Columns:
    """Arrays of one length. `BLANK` gives each one's name and its value in a new row."""

    BLANK: ClassVar[dict[str, Any]]

    def __init__(self) -> None:
        for name, blank in self.BLANK.items():
            setattr(self, name, np.array([blank])[:0])

    def _extend(self, count: int) -> None:
        for name, blank in self.BLANK.items():
            setattr(self, name, np.concatenate([getattr(self, name), np.repeat([blank], count, 0)]))


class Nodes(_Columns):
    """A row for each body and each antenna, which is also its row in the belief."""

    used: Mask
    body: Ints  # the row itself, or the robot that carries this antenna
    arm: Floats  # its place on that robot
    mounted: Mask  # a body that carries something away from its origin
    rigged: Mask  # one whose radios alone can show its heading
    heard: Floats  # when a range or odometry last came
    surveyed: Mask
    standing: Mask
    tracked: Mask  # it has a position that can be vouched for
    forked: Mask  # for the moment, a second place fits too
    level: Mask  # its z is given
    sunk: Mask  # in 2D, it is at an unknown depth below anchors that have a z
    headed: Mask  # its heading is known well enough to be one angle
    driven: Mask  # its odometry moves it
    pose: Floats  # of that odometry, at the belief's time
    move: Floats  # its last step, in the level frame before it
    overdue: Floats  # the variance of that pose while messages are missing; not in the belief
    mileage: Floats  # its odometry's travel when the scale of that began to be estimated
    worn: Floats  # how often its motion has renewed its links' biases
    agility: Floats  # the variances that it gains: see `motion`
    drifts: Floats  # the recent sums of the corrections to its variables, and their variances
    pace: Floats  # its mean speed and spin
    guess: Floats  # its last position and yaw, vouched for or not
    spread: Floats  # its covariance in the newest solve by the paper's method
    serial: Ints  # its place in the order of joining
    joined: Floats
    changed: Floats  # when it last gained or lost its track
    thrown: Floats  # when the readings last contradicted its track
    confirmed: Floats  # when a reading last agreed with its track
    fix_stamp: Floats
    fix_since: Floats  # from when its receiver has stated about this covariance
    fix_size: Floats  # the trace of that
    fix_noise: Floats  # the share of it that is new in each fix, and the fixes that show so
    fix_miss: Floats  # by which its fix contradicts its track; zero if it does not

    BLANK: ClassVar = {
        **dict.fromkeys(("used", "mounted", "rigged", "surveyed", "standing", "tracked"), False),
        **dict.fromkeys(("forked", "level", "sunk", "headed", "driven"), False),
        **dict.fromkeys(("heard", "changed", "thrown", "confirmed", "fix_since"), NEVER),
        "fix_stamp": -np.inf,
        "body": -1,
        "arm": np.zeros(3),
        "pose": np.zeros(PATH_WIDTH),
        "move": np.zeros(PATH_WIDTH),
        "overdue": 0.0,
        "mileage": 0.0,
        "worn": 0.0,
        "agility": np.full(4, np.nan),
        "drifts": np.zeros((4, 9)),
        "guess": np.full(4, np.nan),
        "spread": np.zeros((3, 3)),
        "pace": np.zeros(2),
        "serial": 0,
        "joined": NEVER,
        "fix_size": 0.0,
        "fix_noise": np.array([0.5, 2.0]),
        "fix_miss": np.zeros(3),
    }

    def __init__(self) -> None:
        super().__init__()
        self.ids: list[str] = []
        self.row_of: dict[str, int] = {}
        self._vacant: list[int] = []
        self.allocate()  # the row of what all radios share

    def allocate(self, node: str = "") -> int:
        """A blank row, for a node or, with no id, for a link's bias."""
        if not self._vacant:
            count = len(self.ids) // 2 + 8
            self._vacant = list(range(len(self.ids), len(self.ids) + count))[::-1]
            self._extend(count)
            self.ids += [""] * count
        row = self._vacant.pop()
        self.used[row], self.ids[row] = True, node
        if node:
            self.row_of[node], self.body[row] = row, row
        return row

    def release(self, rows: Ints) -> None:
        for name, blank in self.BLANK.items():
            getattr(self, name)[rows] = blank
        for row in rows.tolist():
            self.row_of.pop(self.ids[row], None)
            self.ids[row] = ""
            self._vacant.append(row)

    @property
    def bodies(self) -> Mask:
        return self.body == np.arange(len(self.body))


class Links(_Columns):
    """A row for each pair of radios that has been heard lately, sorted by pair."""

    ends: Ints  # (m, 2) rows of `Nodes`, the lower first
    stamp: Floats  # of its newest reading
    period: Floats  # between its readings; NaN until it has had two
    range: Floats  # its newest, or the typical one of its newest few
    sigma: Floats  # as stated, or NaN
    residual: Floats  # of that against the track; NaN if an end had none
    miss: Floats  # the last residual that it did have; 0 if none, or if it fitted an ended track
    bad: Floats  # the chance that it is blocked or wild at present
    turned: Floats  # when it last turned bad, or from long to short or back
    trend: Floats  # its newest reading's time and value, and the time and slope that led there
    row: Ints  # of its bias in the belief; 0 if it has none

    BLANK: ClassVar = {
        "ends": np.zeros(2, np.intp),
        **dict.fromkeys(("period", "range", "sigma", "residual"), np.nan),
        "stamp": NEVER,
        "miss": 0.0,
        "bad": 0.0,
        "turned": NEVER,
        "trend": np.full(4, np.nan),
        "row": 0,
    }

    def keep(self, kept: Mask | Ints) -> None:
        for name in self.BLANK:
            setattr(self, name, getattr(self, name)[kept])

    def find(self, ends: Ints) -> Ints:
        """The rows of (2, m) pairs. New ones are added."""
        keys = _keys(ends.min(axis=0), ends.max(axis=0))
        known = _keys(*self.ends.T)
        rows = np.searchsorted(known, keys)
        if len(new := distinct(keys[np.append(known, -1)[rows] != keys])):
            self._extend(len(new))
            self.ends[len(known) :] = np.column_stack(np.divmod(new, 2**32))
            self.keep(np.argsort(np.append(known, new), kind="stable"))
            rows = np.searchsorted(_keys(*self.ends.T), keys)
        return rows

    def hear(self, links: Ints, stamps: Floats, ranges: Floats, sigmas: Floats) -> Ints:
        """Notes readings, and returns the typical one of each link: faults mostly read long."""
        order = np.lexsort((ranges, links))
        heads = np.flatnonzero(run_heads(links[order]))
        rows = links[order[heads]]
        counts = np.bincount(links)[rows]
        typical = order[heads + counts // 4]
        newest = np.maximum(np.maximum.reduceat(stamps[order], heads), self.stamp[rows])
        gaps = np.where(self.stamp[rows] > NEVER, (newest - self.stamp[rows]) / counts, np.nan)
        old = self.period[rows]
        self.period[rows] = np.where(
            np.isnan(old), gaps, old + (np.minimum(gaps, 4 * old + 0.1) - old) / 4
        )
        # With no track to judge it by, a blockage is over when the range steps back.
        freed = np.isnan(self.residual[rows]) & (
            self.range[rows] - ranges[typical] > self.miss[rows] / 2
        )
        self.bad[rows[freed]] = 0
        self.stamp[rows], self.range[rows], self.sigma[rows] = (
            newest,
            ranges[typical],
            sigmas[typical],
        )
        self.residual[rows] = np.nan
        return typical

    def jitter(self, links: Ints, stamps: Floats, ranges: Floats) -> Floats:
        """How far each link's newest reading leaves the line through two before, as a sigma.

        That shows the noise with no track at all, though motion adds to it on slow links.
        """
        newest = np.argsort(links[::-1], kind="stable")
        newest = len(links) - 1 - newest[run_heads(links[::-1][newest])]
        rows, (then, value, span, slope) = links[newest], self.trend[links[newest]].T
        gaps, steps = np.maximum(stamps[newest] - then, 1e-3), ranges[newest] - value
        self.trend[rows] = np.array([stamps[newest], ranges[newest], gaps, steps / gaps]).T
        jitters = np.abs(steps - slope * gaps) / np.sqrt(
            1 + (1 + gaps / span) ** 2 + (gaps / span) ** 2
        )
        return jitters[np.isfinite(jitters) & (steps != 0)]

    def blocked(self, now: float) -> Mask:
        """The links that no search should believe yet."""
        return np.asarray((self.bad > 0.5) & (self.miss > 0) & (now - self.turned < BLOCKAGE))

    def fresh(self, now: float, unknown: float) -> Mask:
        """The links that have not fallen silent. One heard only once lasts `unknown` seconds."""
        patience = np.where(np.isnan(self.period), unknown, np.maximum(2.5 * self.period, 0.5))
        return np.asarray(now - self.stamp <= patience)


def _keys(low: Ints, high: Ints) -> Ints:
    return low.astype(np.int64) * 2**32 + high
