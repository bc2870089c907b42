"""One estimator over time: a Kalman filter, which the paper's method starts and watches."""

from collections.abc import Callable, Sequence

import numpy as np

from snl_registration.model.factors import POSITION
from snl_registration.model.moving_factors import HEADING, STRETCH, WANDER
from snl_registration.numerics.arrays import Ints, distinct, run_heads
from snl_registration.tracking.filter.free_frame import carry_turn, hold_frame
from snl_registration.tracking.filter.hyperpriors import discount, narrow
from snl_registration.tracking.filter.motion import (
    learn_agility,
    predict,
    settle_headings,
    stretch_variances,
)
from snl_registration.tracking.filter.positioning import correct_by_fixes
from snl_registration.tracking.filter.ranging import CHECKING_SECONDS, correct_by_ranges
from snl_registration.tracking.filter.receivers import relearn_receivers
from snl_registration.tracking.odometry import TRAVEL
from snl_registration.tracking.start.acquisition import Acquisition, seed_frame
from snl_registration.tracking.start.catching_up import hold_groups
from snl_registration.tracking.start.doubt import contradicted, mirrored, vague
from snl_registration.tracking.start.placing import (
    drop,
    forget_biases,
    place_by_fixes,
    place_surveyed,
    regroup,
    withhold,
)
from snl_registration.tracking.start.sides import misplaced
from snl_registration.tracking.start.snapshot import Review, review
from snl_registration.tracking.start.watchdog import Watchdog, newest_readings
from snl_registration.tracking.tables import NEVER
from snl_registration.tracking.world import Heard, Position, Ranges, World

MOST_PER_LINK = 32  # readings in one step; more would add nothing, since their errors last
RELEARNING = 0.9  # s between looks at the priors' widths, once the start has settled
# Readings count by their time since the start, to this power for each share of bad links.
OUTGROWING = 15.0
YOUTH = 30.0  # s for which that lasts
HOLDING = 0.4  # s between looks at the drift of a large fleet's groups
REGROUPING = 5.0  # s between new groups of a large fleet
LINK_MEMORY = 15.0  # s that a silent link is remembered, unless max_age is longer


class Estimator:
    def __init__(self, world: World, epoch: int, inline: bool) -> None:
        """If `inline`, the paper's method runs within a step. Else the caller runs it elsewhere."""
        self.world, self.epoch, self.inline = world, epoch, inline
        self.watchdog, self.acquisition = Watchdog(), Acquisition()
        self._held = self._relearnt = self._regrouped = self._started = NEVER
        self._faded = 0.0
        self.listener: Callable[[World, Heard, Sequence[Position]], None] | None = None

    def step(self, now: float, ranges: Ranges, fixes: Sequence[Position]) -> None:
        """Moves on to `now`, and takes in the readings from since the last step."""
        world, nodes = self.world, self.world.nodes
        elapsed = now - world.time
        gained, faded = predict(world, now)
        ranges = _thinned(ranges)
        links = world.links.find(ranges.ends)
        typical = self._hear(ranges, links, fixes)
        self._end_doubtful_tracks()
        self._start_tracks(ranges, links, typical, fixes)

        heard = world.heard(ranges, links)
        mean, variances = world.belief.mean.copy(), world.belief.variances()
        if usable := [fix for fix in fixes if nodes.tracked[nodes.body[fix.row]]]:
            correct_by_fixes(world, usable)
            carry_turn(world, mean, world.belief.mean)
        if len(known := np.flatnonzero(nodes.tracked[nodes.body[ranges.ends]].all(axis=0))):
            correct_by_ranges(world, heard.take(known))
        learn_agility(world, mean, variances, gained, elapsed)
        earlier = world.belief.mean.copy()
        self._relearn(faded)
        settle_headings(world)
        carry_turn(world, earlier, world.belief.mean)
        if len(lost := contradicted(world)):
            drop(world, lost, contradicted=True)
        if len(lost := mirrored(world)) or len(lost := misplaced(world)):
            drop(world, lost)
            self.acquisition.sightings.forget(lost)
        hold_frame(world)
        if len(world.belief.groups) > 1 and not world.frame and now - self._held >= HOLDING:
            hold_groups(world, newest_readings(world), now - self._held)
            self._held = now
        if self.listener:
            self.listener(world, heard, fixes)
        self._remember()

    def adopt(self, result: Review) -> bool:
        """Takes a review that was run elsewhere. Returns whether any track has changed."""
        return result.epoch == self.epoch and self.watchdog.adopt(self.world, result)

    def _hear(self, ranges: Ranges, links: Ints, fixes: Sequence[Position]) -> Ints:
        world, nodes = self.world, self.world.nodes
        for fix in fixes:
            body = nodes.body[fix.row]
            world.fixes[body], nodes.fix_stamp[body] = fix, max(fix.stamp, nodes.fix_stamp[body])
        if not len(links):
            return links
        typical = world.links.hear(links, ranges.stamps, ranges.ranges, ranges.sigmas)
        heard = links[typical]
        world.noise.bound(world.links.jitter(links, ranges.stamps, ranges.ranges))
        np.maximum.at(
            nodes.heard, nodes.body[world.links.ends[heard]], world.links.stamp[heard, None]
        )
        return typical

    def _end_doubtful_tracks(self) -> None:
        world, nodes = self.world, self.world.nodes
        if world.frame:
            ends = nodes.body[world.links.ends[world.fresh_links()]].T
            joined = (world.foreign[ends] & world.followed[ends[::-1]]).any()
            guessed = nodes.tracked & ~nodes.surveyed & ~world.belief.has(WANDER)[:, 0]
            if joined or (guessed & (nodes.fix_stamp >= nodes.changed)).any():
                # The free frame was a guess, which a new anchor need not share.
                drop(world, np.flatnonzero(guessed))
                world.frame = None
                self.acquisition = Acquisition()
        if len(rows := vague(world)):
            withhold(world, rows)

    def _start_tracks(
        self, ranges: Ranges, links: Ints, typical: Ints, fixes: Sequence[Position]
    ) -> None:
        world = self.world
        place_surveyed(world)
        place_by_fixes(world, fixes)
        seed_frame(world)
        if self.inline and (snapshot := self.watchdog.snapshot(world, self.epoch)):
            self.adopt(review(snapshot))
        if self.acquisition.sightings or not world.nodes.tracked[world.nodes.bodies].all():
            clear = typical[~world.links.blocked(world.time)[links[typical]]]
            periods = world.links.period[links[clear]]
            self.acquisition.sightings.note(world, ranges.take(clear), periods)
            self.acquisition.attempt(world)
        # A newcomer's doubt makes its neighbours look vague too, but they keep their tracks.
        new = world.nodes.changed == world.time
        if new.any() and (new := new & world.followed).any() and new[rows := vague(world)].any():
            withhold(world, rows[new[rows]])

    def _relearn(self, faded: float) -> None:
        world, nodes = self.world, self.world.nodes
        self._faded += faded
        if not (nodes.tracked & ~nodes.surveyed).any():
            self._started = world.time
        # Groups lag together without knowing it, for which they would blame their receivers.
        receivers = world.belief.has(WANDER)[:, 0] & (len(world.belief.groups) == 1)
        elapsed = world.time - self._relearnt
        if due := elapsed >= min(RELEARNING, (world.time - self._started) / 4):
            self._outgrow_start()
            rows = np.flatnonzero(world.belief.has(STRETCH)[:, 0])
            travel = np.maximum(nodes.pose[rows, TRAVEL] - nodes.mileage[rows], 0)
            narrow(world.belief, rows, STRETCH, stretch_variances(travel))
            world.hyperpriors.relearn(world.belief, self._faded, world.noise.variance)
            self._relearnt, self._faded = world.time, 0.0
        if (receivers & (due | (world.time - nodes.fix_since < CHECKING_SECONDS + 0.5))).any():
            rows = np.flatnonzero(receivers)
            relearn_receivers(world.belief, rows, nodes.fix_size[rows], elapsed * due)

    def _outgrow_start(self) -> None:
        """Where links are often blocked, some were let in while little was known, and have been
        taken for the radios' errors."""
        world, nodes = self.world, self.world.nodes
        bad = world.links.bad[world.fresh_links()] > 0.5
        first = nodes.changed[nodes.tracked & ~nodes.surveyed].min(initial=np.inf)
        if (
            bad.any()
            and world.time - YOUTH < first < self._relearnt
            and len(world.belief.groups) == 1
        ):
            earlier = (self._relearnt - first) / (world.time - first)
            discount(world.belief, max(earlier ** (OUTGROWING * bad.mean()), 0.01))

    def _remember(self) -> None:
        world, nodes, links = self.world, self.world.nodes, self.world.links
        nodes.guess[nodes.tracked, :3] = world.belief[POSITION][nodes.tracked]
        nodes.guess[nodes.headed, 3] = np.arctan2(*world.belief[HEADING][nodes.headed, ::-1].T)
        if (silent := world.time - links.stamp > max(LINK_MEMORY, world.settings.max_age)).any():
            forget_biases(world, silent)
            links.keep(~silent)
        if world.time - self._regrouped > REGROUPING:
            self._regrouped = world.time
            regroup(world)

    def release(self, rows: Ints) -> None:
        """Forgets bodies altogether."""
        world = self.world
        drop(world, rows)
        world.links.keep(np.flatnonzero(~np.isin(world.links.ends, rows).any(axis=1)))
        world.belief.clear(rows)
        world.belief.home[rows] = 0
        world.nodes.release(rows)
        self.acquisition.sightings.forget(rows)
        for row in distinct(rows).tolist():
            world.odometry.pop(row, None)
            world.fixes.pop(row, None)


def _thinned(ranges: Ranges) -> Ranges:
    if len(ranges.stamps) <= MOST_PER_LINK:
        return ranges
    keys = ranges.ends.min(axis=0) * 2**32 + ranges.ends.max(axis=0)
    order = np.lexsort((-ranges.stamps, keys))
    index = np.arange(len(order))
    repeats = index - np.maximum.accumulate(np.where(run_heads(keys[order]), index, 0))
    return ranges.take(np.sort(order[repeats < MOST_PER_LINK]))
