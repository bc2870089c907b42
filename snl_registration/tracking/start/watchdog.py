"""When the paper's method runs, what it is shown, and what is taken over from it."""

import numpy as np

from snl_registration.model.factors import DELAY, POSITION
from snl_registration.model.moving_factors import BIAS, VELOCITY, WANDER
from snl_registration.numerics.arrays import Floats, Ints, Mask
from snl_registration.options import Options
from snl_registration.solution import Solution, Status
from snl_registration.tracking.filter.belief import COLUMNS
from snl_registration.tracking.filter.motion import FIRST_SPEED
from snl_registration.tracking.start.acquisition import seeds_own_frame
from snl_registration.tracking.start.catching_up import Readings, caught_up
from snl_registration.tracking.start.placing import WIDENING, assign_heights, drop, place
from snl_registration.tracking.start.sides import side_is_open
from snl_registration.tracking.start.snapshot import Review, Snapshot
from snl_registration.tracking.tables import NEVER
from snl_registration.tracking.world import Frame, World

# Seconds between runs while a node waits for a track: a quarter of its wait, and at least this.
SOONEST = 0.15
# With anchors enough to fix the frame, a free one is only started after this many seconds.
ANCHORS_PATIENCE = 2.0
LARGE_OFFSET, LARGE_SCALE = 1.5, 0.05
STALE = 0.4  # s after which a layout is brought up to date before it is taken over
ADRIFT = 0.3  # m: the sigma at which a group that is free to move is given up
UNKNOWN_SPEED = 0.7  # m/s along a link, of a node that has no track


class Watchdog:
    def __init__(self) -> None:
        self.solution: Solution | None = None  # the newest
        self._asked = self._first = NEVER

    def snapshot(self, world: World, epoch: int) -> Snapshot | None:
        """A picture to solve, if one is due."""
        if world.time - self._asked < min(SOONEST, world.settings.rebuild_period):
            return None
        nodes, links = world.nodes, world.links
        fresh = np.flatnonzero(
            world.fresh_links() | (links.stamp >= world.time - world.settings.max_age)
        )
        if not len(fresh) or links.stamp[fresh].max() <= self._asked - 1:
            return None
        if world.time - self._asked < self._pause(world, fresh):
            return None
        if not len(fresh := fresh[~links.blocked(world.time)[fresh]]):
            return None
        self._asked, self._first = world.time, world.time if self._first == NEVER else self._first
        ends = nodes.body[links.ends[fresh]]
        rows = np.array(sorted(np.unique(ends).tolist(), key=nodes.ids.__getitem__))
        index = np.zeros(len(nodes.body), np.intp)
        index[rows] = np.arange(len(rows))
        ids, dim = tuple(nodes.ids[row] for row in rows.tolist()), world.dim
        variances = world.belief.variances()[rows, COLUMNS[POSITION]].sum(axis=1)
        return Snapshot(
            world.time,
            epoch,
            ids,
            index[ends],
            *_readings(world, fresh),
            *_anchors(world, rows),
            {
                nodes.ids[r]: float(world.belief[POSITION][r, 2])
                for r in rows[nodes.level[rows]]
                if dim == 3
            },
            _options(world),
            np.where(
                nodes.tracked[rows, None], world.belief[POSITION][rows], nodes.guess[rows, :3]
            )[:, :dim],
            np.where(nodes.tracked[rows], variances, np.nan),
            np.flatnonzero(nodes.fix_miss[rows].any(axis=1)),
        )

    def _pause(self, world: World, fresh: Ints) -> float:
        nodes, period = world.nodes, world.settings.rebuild_period
        ends, count = nodes.body[world.links.ends[fresh]].ravel(), len(nodes.body)
        degrees, bad = (
            np.bincount(ends, None, count),
            np.bincount(ends, world.links.bad[fresh].repeat(2), count),
        )
        if ((2 * bad >= degrees) & (bad > 1.5)).any():  # a track or an anchor is in dispute
            period = min(period, 1.0)
        waiting = ~nodes.tracked & (degrees >= world.dim)
        if not waiting.any():
            return period
        waited = world.time - np.maximum(nodes.changed, nodes.joined)[waiting]
        if (nodes.tracked & ~nodes.surveyed).any():  # lateration is quicker, so it goes first
            waited = waited[waited > 3 * SOONEST]
        return min(period, float(waited.min(initial=np.inf)) / 4)

    def adopt(self, world: World, result: Review) -> bool:
        """Returns whether any track has changed."""
        nodes, solution = world.nodes, result.solution
        self.solution = solution
        rows = np.array([nodes.row_of.get(str(node), 0) for node in solution.ids])
        current = (rows > 0) & (nodes.changed[rows] <= result.stamp)
        codes, dim = np.array([status.code for status in solution.status]), world.dim
        lost = (rows > 0) & ~nodes.tracked[rows] & (codes != Status.UNLOCALIZED.code)
        nodes.guess[rows[lost], :dim] = solution.positions[lost]
        nodes.spread[rows[rows > 0], :dim, :dim] = solution.covariances[rows > 0]
        _judge_survey(world, rows[current], solution)
        if adrift := _adrift(world, rows, solution, current):
            drop(world, np.array(adrift))
        if Status.LOCALIZED in solution.status:
            if world.frame:
                drop(world, np.flatnonzero(world.followed))
            vouched = codes <= (Status.ANCHOR if side_is_open(world) else Status.LOCALIZED).code
        elif Status.RELATIVE in solution.status:
            group = rows[(codes <= Status.RELATIVE.code) & (rows > 0)]
            entered = _make_room(world, group) and self._enter_free_frame(world, rows, solution)
            vouched = (codes == Status.RELATIVE.code) & entered
        else:
            vouched = (codes == Status.ANCHOR.code) & (world.frame is None)
        overruled = (
            current & vouched & np.isin(solution.ids, result.overruled) & ~nodes.surveyed[rows]
        )
        speeds = world.belief[VELOCITY][rows] * (nodes.tracked[rows] & ~overruled)[:, None]
        if overruled.any():
            frame = world.frame
            drop(world, rows[overruled], contradicted=True)
            world.frame = frame
        # A body that its own ranges have just thrown off its fix is not put back there.
        taken = current & vouched & ~nodes.tracked[rows] & ~nodes.surveyed[rows]
        taken &= overruled | (codes != Status.ANCHOR.code)
        if not taken.any():
            if world.frame and not world.followed.any():
                world.frame = None
            return bool(adrift)
        if not world.followed.any():
            # The filter learns a usual calibration by itself, and better than one picture does.
            if abs(solution.offset) > LARGE_OFFSET or abs(solution.scale - 1) > LARGE_SCALE:
                offset, scale = world.base
                world.found = offset + scale * solution.offset, scale * solution.scale
            world.noise.suspect(result.noise)
        rows, age = rows[taken], world.time - result.stamp
        covariances = np.zeros((len(rows), 3, 3))
        covariances[:, :dim, :dim] = WIDENING * solution.covariances[taken]
        positions = np.pad(solution.positions[taken], ((0, 0), (0, 3 - dim))) + age * speeds[taken]
        if age > STALE and not nodes.standing[rows].all():
            readings = newest_readings(world)
            positions, fit = caught_up(world, rows, positions, FIRST_SPEED / 2 * age, readings)
            rows, positions, covariances, age = rows[fit], positions[fit], covariances[fit], STALE
            if not len(rows):
                world.frame = world.frame if world.followed.any() else None
                return bool(adrift) or bool(overruled.any())
        moved = (FIRST_SPEED / 2 * age) ** 2 * ~nodes.standing[rows]
        moved += nodes.mounted[rows] / 4 + 0.01
        place(world, rows, positions, covariances + moved[:, None, None] * np.eye(3))
        return True

    def _enter_free_frame(self, world: World, rows: Ints, solution: Solution) -> bool:
        """Whether the solution's `relative` nodes can be tracked in its frame."""
        if world.followed.any():
            return world.frame is not None and not world.frame.handed
        hopeful = (
            np.count_nonzero(world.anchored) > world.dim
            and world.time < self._first + ANCHORS_PATIENCE
        )
        if hopeful or seeds_own_frame(world):
            return False
        anchors = frozenset(rows[world.anchored[rows]].tolist())
        world.frame = Frame(solution.freedom, anchors, handed=False)
        world.nodes.driven[:] = False
        return True


def _make_room(world: World, group: Ints) -> bool:
    """Whether a layout of these bodies may join the tracks of a free frame.

    If they share too few bodies to fix its mirror image, only a larger one may, and the tracks
    outside it end.
    """
    if world.frame is None or world.frame.handed:
        return True
    tracks, group = world.nodes.tracked & ~world.foreign, group[~world.foreign[group]]
    others = np.setdiff1d(np.flatnonzero(world.followed), group)
    if not len(others) or np.count_nonzero(tracks[group]) > world.dim:
        return True
    if larger := len(group) > int(tracks.sum()):
        drop(world, others)
    return larger


def _adrift(world: World, rows: Ints, solution: Solution, current: Mask) -> list[int]:
    """The bodies of a group that has lost its hold on the rest, and whose tracks have begun to show
    it. Each has links enough, so none of them looks vague by itself."""
    nodes = world.nodes
    degrees = np.bincount(solution.links.ends.ravel(), minlength=len(rows))
    free = ~(np.einsum("nii->n", solution.covariances) < np.max(solution.links.ranges) ** 2)
    loose = world.belief.variances()[rows, COLUMNS[POSITION]].sum(axis=1) > ADRIFT**2
    coasting = (world.followed & ~nodes.driven & ~nodes.standing)[rows]
    return list(rows[current & coasting & free & loose & (degrees > world.dim)])


def _judge_survey(world: World, rows: Ints, solution: Solution) -> None:
    """Lets go of the surveyed anchors that the solution refutes, and takes back the others."""
    nodes = world.nodes
    if Status.LOCALIZED not in solution.status and not solution.rejected_anchors:
        return
    for row in set(rows.tolist()) & world.survey.keys():
        if (refuted := nodes.ids[row] in solution.rejected_anchors) != (row in world.disbelieved):
            changed = nodes.changed[row]
            world.disbelieved ^= {row}
            nodes.surveyed[row] = not refuted
            nodes.standing[row] = not refuted or world.settings.stands(nodes.ids[row])
            drop(world, np.array([row]))
            assign_heights(world, np.array([row]))
            nodes.changed[row] = changed


def newest_readings(world: World) -> Readings:
    """Of the fresh links that are not blocked."""
    fresh = np.flatnonzero(world.fresh_links() & (world.links.bad < 0.5))
    return world.nodes.body[world.links.ends[fresh]].T, *_readings(world, fresh)


def _readings(world: World, fresh: Ints) -> tuple[Floats, Floats]:
    """Each link's distance as of now, and its sigma. In 2D, heights are taken out."""
    nodes, links, belief = world.nodes, world.links, world.belief
    radios, ages = links.ends[fresh].T, world.time - links.stamp[fresh]
    bodies, followed = nodes.body[radios], np.isfinite(links.residual[fresh])
    spans = np.subtract(*belief[POSITION][bodies])
    rises = (spans[:, 2] + np.subtract(*nodes.arm[radios, 2])) * nodes.level[bodies].all(axis=0)
    distances = world.calibrated(links.range[fresh], radios)
    flat = np.sqrt(np.maximum(distances**2 - rises**2 * (world.dim == 2), 0.01 * distances**2))
    tracked = np.linalg.norm(spans[:, : world.dim], axis=1) + links.residual[fresh]
    tracked += belief[BIAS][links.row[fresh], 0]  # or a wrong track would hide in its biases
    # A reading that a track has carried on ages by that track's doubt, and any other by the speed.
    doubts = belief.variances()[:, COLUMNS[VELOCITY]].max(axis=1) + 0.01
    paces = np.maximum(np.sum(belief[VELOCITY] ** 2, axis=1) / 2 * nodes.tracked, UNKNOWN_SPEED**2)
    speeds = np.where(followed & nodes.tracked[bodies], doubts[bodies], paces[bodies])
    speeds *= ~nodes.standing[bodies]
    arms = np.sum(nodes.arm[radios, :2] ** 2, axis=2) / 2 * ~(followed & nodes.headed[bodies])
    delays = belief.variances()[radios, COLUMNS[DELAY].start]
    variances = world.variances(links.sigma[fresh]) + world.lasting_variance
    variances += (speeds * ages**2 + arms + delays).sum(axis=0)
    return np.maximum(np.where(followed, tracked, flat), 1e-3), np.sqrt(variances)


def _anchors(world: World, rows: Ints) -> tuple[dict[str, Floats], dict[str, Floats]]:
    nodes, belief, dim = world.nodes, world.belief, world.dim
    places, covariances = {}, {}
    # A fix that has jumped gets a say only when so many have that the tracks may be what is wrong.
    jumped = np.asarray(nodes.fix_miss.any(axis=1))
    jumped &= np.count_nonzero(jumped) < np.count_nonzero(world.anchored)
    for row in rows.tolist():
        if given := world.survey.get(row):
            place, covariance = given.place, given.covariance
        elif world.time - nodes.fix_stamp[row] <= world.settings.fix_max_age and not jumped[row]:
            fix = world.fixes[row]
            age = (world.time - nodes.fix_stamp[row]) * (not nodes.standing[row])
            place = fix.place + age * belief[VELOCITY][row]
            covariance = fix.covariance * max(belief.prior[row, COLUMNS[WANDER].start], 1)
            covariance = covariance + (np.sum(nodes.arm[fix.row] ** 2) + (0.3 * age) ** 2) * np.eye(
                3
            )
        else:
            continue
        places[nodes.ids[row]], covariances[nodes.ids[row]] = place[:dim], covariance[:dim, :dim]
    return places, covariances


def _options(world: World) -> Options:
    """Ranges are corrected already, so a calibration that the user gave is switched off here."""
    settings = world.settings
    return Options(
        offset=None if settings.offset is None else 0,
        scale=None if settings.scale is None else 1,
        side=settings.options.side,
        side_point=settings.side_point,
    )
