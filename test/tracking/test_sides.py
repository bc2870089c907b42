"""Three cheap receivers nearly in line, whose mirror image fits their fixes about as well."""

import numpy as np
import pytest

from snl_registration import Tracker
from support.scenes import Path, Receiver, Scene, Wheels, circle, standing

FLAT = {"r0": (0, 0), "r1": (15, 3), "r2": (30, 0)}
TURNED_OVER = {"r0": 1.7, "r1": -3.3, "r2": 1.7}  # the fixes' errors in y


def straight(start, yaw, speed):
    step = speed * np.array([np.cos(yaw), np.sin(yaw)])
    return Path(lambda t: start + t * step, lambda _: (yaw, 0, 0))


def fleet(ways, errors, driven, **more):
    gps = {n: Receiver(0.2, 2.0, lambda _, n=n: np.array([0, errors.get(n, 0)])) for n in FLAT}
    wheels = {node: Wheels(ways[node]) for node in driven}
    return Scene(ways, {}, receivers=gps, wheels=wheels, noise=0.1, link_period=0.5, **more)


@pytest.mark.parametrize("driven", [(), ("r3",)], ids=["ranges", "odometry"])
@pytest.mark.parametrize("height, beside", [(3, (40, -1)), (4.2, (36, 1))])
def test_no_robot_is_vouched_for_in_either_image(driven, height, beside):
    """The one on their line is in the same place in both, and so settles nothing."""
    ways = {node: standing(*place) for node, place in FLAT.items()}
    ways |= {"r1": standing(15, height), "r3": straight((8, 14), 0, 0.5), "r4": standing(*beside)}
    scene = fleet(ways, TURNED_OVER, driven).run(10)
    assert not any("localized" in state.status for state in scene.states)
    assert "r3" in scene.states[-1].reasons


@pytest.mark.parametrize("height", [0, 4])
def test_a_path_with_a_turn_settles_it(height):
    ways = {"r0": standing(0, 0), "r1": standing(15, height), "r2": standing(30, 0)}
    ways["r3"] = circle((14, 16), 8, 1.0)
    scene = fleet(ways, {}, ["r3"]).run(18)
    scene.track("r3", 14).assert_right(2.0)


def test_receivers_leave_a_wrong_side_though_they_have_odometry():
    """They drive straight, which fits either image, until one is far from the others' line."""
    ways = {node: straight(place, 0, 0.8) for node, place in FLAT.items()}
    ways["r1"] = straight(FLAT["r1"], 0.3, 0.8)
    ways["r3"] = straight((8, 14), 0, 0.8)
    scene = fleet(ways, TURNED_OVER, ways).run(32)
    for node in ways:
        track = scene.track(node)
        assert track.levels[track.vouched].max() < 25
        scene.track(node, 28).assert_right(1.5, "anchor" if node in FLAT else "localized")


def test_a_fix_is_compared_with_its_antenna_at_its_own_time():
    """Two fast robots side by side, with fixes once a second from a metre off their origins."""
    ways = {"r0": circle((0, 0), 20, 5.0), "r1": circle((0, 0), 24, -5.0, 3.0)}
    antennas = {f"{node}_gps": (node, (0.0, 1.0)) for node in ways}
    antennas |= {f"{node}_uwb": (node, (0.0, 0.0)) for node in ways}
    gps = {f"{node}_gps": Receiver(0.05, 0.3) for node in ways}
    scene = Scene(ways, {}, antennas=antennas, receivers=gps)
    add = scene.tracker.add_position
    scene.tracker.add_position = lambda time, *fix: time % 1 < 0.2 and add(time, *fix)
    scene.run(20)
    for node in ways:
        assert set(scene.track(node, 5).status) == {"anchor"}


def test_coarse_altitudes_do_not_seem_to_tilt_a_fleet_of_drones():
    places = np.array([(0, 0, 5), (20, 0, 12), (0, 20, 20), (18, 22, 6), (9, 9, 30.0)])
    errors = np.outer([-6, 7, -6, 5, 0], [0, 0, 1])
    tracker = Tracker(dim=3)
    for now in np.arange(1, 30) / 5:
        for a, place in enumerate(places):
            tracker.add_position(now, f"r{a}", place + errors[a], np.diag([1, 1, 6.0**2]))
            for b in range(a):
                tracker.add_range(now, f"r{a}", f"r{b}", np.linalg.norm(place - places[b]))
        assert set(tracker.update(now).status) == {"anchor"}
