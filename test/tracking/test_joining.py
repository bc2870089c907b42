"""Newcomers to a free frame that hear only two of its robots, and so could be on either side."""

import pytest

from support.scenes import Scene, standing

HINGE = {"m": (0, 0), "n": (10, 0)}


def joined(first, newcomers):
    """`first` and the hinge are there from the start. It never hears those who come at 3 s."""

    def reading(time, a, b, distance):
        unheard = {a, b} & newcomers.keys() and (time < 3 or first in (a, b))
        return None if unheard else distance

    places = HINGE | {first: (4, 7)} | newcomers
    return Scene({node: standing(*at) for node, at in places.items()}, {}, reading=reading).run(10)


def groups(scene, start):
    return {
        "".join(node for node, status in zip(s.ids, s.status, strict=True) if status == "relative")
        for s in scene.states
        if s.stamp > start
    }


@pytest.mark.parametrize("first, newcomer", ["az", "za"])
def test_a_newcomer_on_a_hinge_is_withheld_and_the_tracks_go_on(first, newcomer):
    scene = joined(first, {newcomer: (6, -8)})
    assert groups(scene, 1) == {"".join(sorted([first, *HINGE]))}


def test_a_larger_group_on_a_hinge_takes_the_frame_over():
    scene = joined("a", {"y": (2, -7), "z": (9, -8)})
    assert groups(scene, 1) == {"amn", "mnyz"}
    assert groups(scene, 6) == {"mnyz"}
