"""The RViz configuration against the live node, and the markers against RViz 2's own checks."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import yaml
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from visualization_msgs.msg import Marker, MarkerArray

from snl_registration import Status
from snl_registration.ros.publishers.markers import draw
from snl_registration.ros.publishers.trails import SECONDS, Trails
from snl_registration.streams.placement import Placement
from support.field import Field
from support.square import ANCHORS, N, anchors_file

CONFIG = Path(__file__).parents[2] / "config" / "localizer.rviz"
# From rviz_default_plugins/plugins_description.xml.
DISPLAY_TYPES = {
    "rviz_default_plugins/MarkerArray": "visualization_msgs/msg/MarkerArray",
    "rviz_default_plugins/PoseArray": "geometry_msgs/msg/PoseArray",
}


def places(marker):
    return np.array([[point.x, point.y, point.z] for point in marker.points])


def assert_rviz_accepts(array, frame):
    clear, *drawn = array.markers
    assert (clear.action, clear.ns) == (Marker.DELETEALL, "")
    assert len({(marker.ns, marker.id) for marker in array.markers}) == len(array.markers)
    for marker in drawn:
        assert (marker.action, marker.header.frame_id) == (Marker.ADD, frame)
        assert marker.color.a > 0 and marker.pose.orientation.w == 1 and marker.lifetime.sec > 0
        if marker.type == Marker.TEXT_VIEW_FACING:
            assert marker.text and marker.scale.z > 0
        else:
            assert marker.points and np.isfinite(places(marker)).all() and marker.scale.x > 0
            assert marker.type != Marker.LINE_LIST or len(marker.points) % 2 == 0


def test_the_configuration_shows_what_is_published(ros):
    manager = yaml.safe_load(CONFIG.read_text())["Visualization Manager"]
    ros.localizer(anchors_file=anchors_file(ros.folder), max_age=0.5, rate=10)
    nodes = {**ANCHORS, "N": N, "M": (7.0, 2.0), "L": (6.0, 8.0)}
    field = Field(ros, nodes, itertools.combinations(nodes, 2))
    field.errors["N", "M"] = 2.0
    arrays = ros.collect(MarkerArray, "markers")

    def shown(name):
        return [marker for array in arrays[-1:] for marker in array.markers if marker.ns == name]

    ros.wait(lambda: shown("rejected links") and len(shown("links")[0].points) == 40, field)
    assert [label.text for label in shown("labels")] == sorted(nodes)
    np.testing.assert_allclose(places(shown("rejected links")[0])[:, :2], [(7, 2), N], atol=0.02)
    assert len(shown("anchor")[0].points) == 4 and len(shown("localized")[0].points) == 3
    assert shown("anchor")[0].color != shown("localized")[0].color
    assert shown("uncertainty")

    subscribing = [display for display in manager["Displays"] if "Topic" in display]
    assert len(subscribing) == 2
    for display in subscribing:
        topic = display["Topic"]
        (publisher,) = ros.wait(
            partial(ros.node.get_publishers_info_by_topic, "/" + topic["Value"])
        )
        assert publisher.topic_type == DISPLAY_TYPES[display["Class"]]
        assert (
            publisher.qos_profile.reliability
            == ReliabilityPolicy[topic["Reliability Policy"].upper()]
        )
        assert (
            publisher.qos_profile.durability == DurabilityPolicy[topic["Durability Policy"].upper()]
        )

    ros.wait(lambda: len(shown("labels")) == 4 and not shown("localized") and not shown("links"))
    for array in arrays:
        assert_rviz_accepts(array, manager["Global Options"]["Fixed Frame"])


@pytest.mark.parametrize(("dim", "chi_square"), [(2, 5.991), (3, 7.815)])
def test_ellipses_bound_the_95_percent_region_and_arrows_show_the_heading(dim, chi_square):
    covariance = np.array([[[0.5, 0.2, 0.1], [0.2, 0.3, 0.0], [0.1, 0.0, 0.9]]])
    spread, pose = np.eye(6)[None], np.array([[3.0, 4, 5, 0, 0, np.pi / 2]])
    spread[:, :3, :3] = covariance
    nodes = Placement(1.0, dim, ("N",), (Status.LOCALIZED,), pose, spread, 0 * pose, spread)
    array = draw(nodes, None, "map", 1.0)
    (arrow,) = (places(marker) for marker in array.markers if marker.ns == "headings")
    np.testing.assert_allclose(arrow[:2], [(3, 4, 5), (3, 4.75, 5)])
    (rim,) = (places(marker) for marker in array.markers if marker.ns == "uncertainty")
    offsets = (rim - [3, 4, 5])[:, :dim]
    distances = np.einsum("ki,ij,kj->k", offsets, np.linalg.inv(covariance[0, :dim, :dim]), offsets)
    np.testing.assert_allclose(distances, chi_square, rtol=1e-3)
    assert_rviz_accepts(array, "map")


def fleet(places, sigma=0.05, stamp=1.0, status=Status.LOCALIZED):
    poses = np.pad(np.array(places, float), ((0, 0), (0, 4)))
    spreads = np.tile(sigma**2 * np.eye(6), (len(poses), 1, 1))
    ids = tuple(map(str, range(len(poses))))
    return Placement(stamp, 2, ids, (status,) * len(ids), poses, spreads, 0 * poses, spreads)


def test_symbols_follow_the_sites_size_and_leave_the_ellipses_free():
    grid = np.array(list(itertools.product(range(5), repeat=2))) / 4

    def sizes(metres, sigma):
        markers = {m.ns: m for m in draw(fleet(metres * grid, sigma), None, "map", 1.0).markers}
        return markers["localized"].scale.x, markers["labels"].scale.z

    for metres, sigma in ((3, 0.01), (30, 0.04), (30, 2.0), (3000, 5.0)):
        dot, label = sizes(metres, sigma)
        assert metres / 400 < dot < 2 * 2.448 * sigma * 0.7
        assert metres / 100 < label < metres / 20


def test_a_trail_is_short_and_never_joins_places_across_a_doubt():
    trails = Trails()
    for time in np.arange(0, 10, 0.1):
        lines = trails.extend(fleet([(time, 0)], stamp=time))
    array = draw(fleet([(9.9, 0)]), None, "map", 1.0, lines)
    (trail,) = (places(marker)[:, 0] for marker in array.markers if marker.ns == "trails")
    assert (trail.max(), np.ptp(trail)) == (pytest.approx(9.9), pytest.approx(SECONDS, abs=0.35))
    assert_rviz_accepts(array, "map")

    assert not trails.extend(fleet([(9.9, 0)], stamp=10.0, status=Status.AMBIGUOUS))
    assert not trails.extend(fleet([(50, 0)], stamp=10.3))
    assert trails.extend(fleet([(51, 0)], stamp=10.6))[Status.LOCALIZED][:, :, 0].min() == 50
    assert not trails.extend(fleet([(0, 0)], stamp=2.0))  # a bag has looped
