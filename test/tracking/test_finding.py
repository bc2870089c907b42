"""How robots with odometry are found where ranges alone do not place them."""

from dataclasses import replace

import numpy as np
import pytest

from snl_registration.model.factors import DELAY, OFFSET
from snl_registration.model.moving_factors import HEADING, STRETCH
from snl_registration.tracking.filter.range_noise import FIRST_SIGMA, RangeNoise
from snl_registration.tracking.odometry import PATH_WIDTH, TRAVEL, YAW
from snl_registration.tracking.start.gathering import patch_of
from snl_registration.tracking.start.hindsight import _along_path
from snl_registration.tracking.start.placing import drop
from snl_registration.tracking.start.snapshot import review
from snl_registration.tracking.start.watchdog import Watchdog
from support.scenes import Scene, Wheels, circle, standing, straight_then_turning

TWO_ANCHORS = {"A": (0, 0), "B": (20, 0)}
LONG_WAY = straight_then_turning((-4, 5), 0.1, 1.0, 25, 2.0)


def fleet(paths, anchors=None, **more):
    wheels = {node: Wheels(way, (k, -k, 0, k)) for k, (node, way) in enumerate(paths.items())}
    return Scene(paths, anchors or {}, wheels=wheels, **more)


def relative_headings(scene):
    """Where all robots have one: their errors against the first robot's."""
    rows = []
    for state in scene.states:
        if len(state.ids) == len(scene.paths) and np.isfinite(state.headings).all():
            yaws = [scene.paths[node].attitude(state.stamp)[0] for node in state.ids]
            turns = np.exp(1j * (state.headings - yaws))
            rows.append(np.abs(np.angle(turns / turns[0])))
    return np.array(rows)


def test_two_robots_are_found_together_where_neither_could_be_alone():
    """The first drives straight, and so does the second, which leaves it a mirror image."""
    paths = {
        "a": straight_then_turning((0, 0), 0.0, 1.0, 99, 1.0),
        "b": straight_then_turning((12, 9), -2.0, 1.0, 99, 1.0),
        "c": straight_then_turning((-3, 14), 0.5, 1.0, 2, 2.0),
    }
    scene = fleet(paths).run(7)
    assert scene.states[-1].status == ("relative",) * 3
    assert relative_headings(scene).max() < 0.1


@pytest.mark.parametrize("radios", [{"noise": 0.1}, {"noise": 0.4, "range_sigma": 0.4}])
def test_two_robots_with_one_link_wait_for_a_firm_heading_but_not_for_ever(radios):
    paths = {"a": circle((0, 0), 1.5, 1.0), "b": circle((4, 1), 2, -1.0, 1.0)}
    scene = fleet(paths, **radios).run(18)
    assert not scene.track("b", 0, 8).vouched.any()
    assert relative_headings(scene).max() < 0.3


PASSED = {"a": straight_then_turning((0, 0), 0.0, 1.0, 12, 2.0), "b": standing(6, 8)}


def test_a_standing_robot_has_a_mirror_image_until_the_one_that_passes_it_turns():
    scene = fleet(PASSED).run(20)
    assert not scene.track("b", 0, 12).vouched.any()
    assert scene.track("b", 19).vouched.all() and scene.states[-1].positions[1, 1] > 6


def test_in_a_free_frame_old_ranges_are_as_doubtful_as_the_neighbours_odometry():
    session = fleet(PASSED).run(12).tracker.session
    seen = session.estimator.acquisition.sightings.of(session.world.nodes.row_of["b"])
    patch = patch_of(session.world, seen, pivot=False)
    assert (
        patch.variances[patch.ages > 10].min() > 0.3**2 > 4 * patch.variances[patch.ages < 1].max()
    )


def first_found(scene):
    """The world at the moment when the rover gets its heading, and the rover's row in it."""
    while np.isnan(scene.run(scene.states[-1].stamp + 0.2001).states[-1].headings[-1]):
        assert scene.states[-1].stamp < 35
    world = scene.tracker.session.world
    return world, world.nodes.row_of["rover"]


def test_the_way_before_a_robot_was_found_corrects_its_heading_and_its_odometrys_scale():
    wheels = {"rover": Wheels(LONG_WAY, curl=0.01)}
    scene = Scene({"rover": LONG_WAY}, TWO_ANCHORS, wheels=wheels).run(25)
    world, row = first_found(scene)
    assert world.belief[STRETCH][row, 0] < -0.015
    scene.track("rover").assert_honest()
    assert scene.track("rover").heading_errors[-1] < 0.035


def test_the_slopes_of_old_ranges_in_odometrys_scale_and_drift():
    """They must take a path that erring odometry gives to the true one."""
    world = fleet({"rover": LONG_WAY}, TWO_ANCHORS).run(0.2).tracker.session.world
    row, rng = world.nodes.row_of["rover"], np.random.default_rng(0)
    stretch, drift, turns = 1e-3, np.array([1e-4, -3e-4, 1e-3]), rng.normal(0.02, 0.05, 200)
    causes = np.column_stack([np.full(200, 0.1), np.full(200, 0.05), turns])

    def path(scale, missed):
        yaws = np.cumsum(turns + missed)
        return np.cumsum(0.1 * scale * np.exp(1j * (yaws - missed / 2))), yaws

    told, true = path(1, 0 * turns), path(1 + stretch, causes @ drift)
    poses = np.zeros((200, PATH_WIDTH))
    poses[:, [0, 1, YAW, TRAVEL]] = np.c_[told[0].real, told[0].imag, told[1], np.arange(200) / 10]
    before, after = (
        (places - places[-1]) * np.exp(-1j * yaws[-1]) for places, yaws in (told, true)
    )
    world.nodes.pose[row], world.nodes.agility[row] = poses[-1], 1e-4
    world.belief[HEADING][row], ways = (0, 1), np.exp(1j * rng.uniform(0, 7, 200))
    arms, units = (np.c_[each.real, each.imag, np.zeros(200)] for each in (before, ways))
    stamps = world.time - 0.05 * np.arange(200)[::-1]
    slopes, _ = _along_path(world, row, stamps, poses, arms, units)
    moved = (1j * (after - before) / ways).real
    assert slopes[:, 5:] @ [stretch, *drift] == pytest.approx(moved, abs=0.03 * np.ptp(moved))


def test_a_link_that_was_blocked_on_that_way_does_not_bend_it():
    def reading(time, a, b, distance):
        return distance + 1.5 * (b == "B") * (19 < time < 23)

    scene = fleet({"rover": LONG_WAY}, TWO_ANCHORS, reading=reading).run(25)
    world, row = first_found(scene)
    assert abs(world.belief[STRETCH][row, 0]) < 0.005
    assert scene.states[-1].heading_sigmas[-1] > 0.06  # a rigid fit gives the way's mean heading
    scene.track("rover").assert_honest()
    scene.track("rover").assert_honest_headings()


def test_the_last_robot_of_a_free_frame_keeps_no_delay_that_the_lost_ones_taught_it():
    paths = {"a": circle((0, 0), 2, 1), "b": circle((6, 1), 1.5, -1.1, 1)}
    world = fleet(paths).run(12).tracker.session.world
    first, second = (world.nodes.row_of[node] for node in "ab")
    assert world.belief.has(DELAY)[first]
    drop(world, np.array([second]), contradicted=True)
    assert world.nodes.tracked[first] and not world.belief.has(DELAY)[first]


def test_the_age_of_slow_readings_is_not_taken_for_the_radios_noise():
    world = Scene({"tag": standing(3, 4), "other": standing(7, 6)}).run(1).tracker.session.world
    fresh = Watchdog().snapshot(world, 0)
    distances = fresh.distances + np.random.default_rng(0).normal(0, 0.5, 9)
    assert review(replace(fresh, distances=distances, sigmas=np.full(9, 0.5))).noise == 0
    assert review(replace(fresh, distances=distances, sigmas=np.full(9, 0.05))).noise > 0.1


def test_a_few_smooth_readings_do_not_set_the_noise_for_good_before_any_is_learnt():
    noise = RangeNoise()
    noise.bound(np.full(8, 0.005))
    assert noise.variance < 0.02**2
    noise.bound(np.full(40, 0.07))
    assert noise.variance == FIRST_SIGMA**2


def test_ellipses_allow_for_an_error_that_links_share_only_where_links_show_lasting_errors():
    def padding(bias):
        def reading(time, a, b, distance):
            return distance + bias * np.sin(0.4 * time + 2 * "ABC".index(b))

        anchors = {"A": (4, 0), "B": (16, 0), "C": (10, -3)}
        scene = fleet({"rover": circle((10, 15), 4, 1.0)}, anchors, reading=reading).run(15)
        wide = scene.states[-1].covariances[-1, 1, 1]
        scene.tracker.session.world.hyperpriors.shown = 0.0
        return wide / scene.tracker.state(15).covariances[-1, 1, 1]

    assert padding(0.0) < 1.05 and padding(0.15) > 1.3


@pytest.mark.parametrize(
    ("age", "refuting", "kept"), [(35, 2, True), (35, 4, False), (5, 2, False)]
)
def test_a_lost_tag_keeps_a_calibration_that_has_served_for_long(age, refuting, kept):
    scene = Scene(
        {"tag": circle()}, reading=lambda t, a, b, d: d + 0.3, link_period=0.5, period=0.5
    )
    world = scene.run(age).tracker.session.world
    world.links.bad[:refuting] = 1
    drop(world, np.array([world.nodes.row_of["tag"]]), contradicted=True)
    assert world.belief.has(OFFSET).any() == kept
