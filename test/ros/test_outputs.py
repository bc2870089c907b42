import itertools
import math

import numpy as np
import pytest
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from sensor_msgs.msg import MultiDOFJointState, NavSatFix, PointCloud2
from std_srvs.srv import Trigger

from snl_registration.io.inputs.anchors import read_anchors
from snl_registration.ros.messages import seconds
from snl_registration.ros.publishers.node_outputs import LATCHED
from support.field import Field
from support.ros import named_positions
from support.square import ANCHORS, DATUM, N, anchors_file, geodetic


def test_gps_anchors_and_ranges_give_every_output(ros):
    ros.localizer(datum=DATUM, survey_file="survey.csv")
    field = Field(ros, gps=ANCHORS)
    field.places["X"] = (4.0, 6.0)
    field.links.append(("N", "X"))
    poses, clouds = ros.collect(PoseArray, "poses"), ros.collect(PointCloud2, "nodes")
    own_poses = ros.collect(PoseWithCovarianceStamped, "localized/N/pose")
    own_fixes = ros.collect(NavSatFix, "localized/N/fix")
    ros.wait(lambda: poses and clouds and own_poses and own_fixes, field)
    ros.wait_for_positions({**ANCHORS, "N": N}, each=field)

    named = ros.collect(MultiDOFJointState, "named_poses")[-1]
    assert (list(named.joint_names), named.header.frame_id) == (list("ABCDN"), "map")
    pose_array, cloud, pose, fix = (
        ros.wait(lambda heard=heard: [m for m in heard if m.header.stamp == named.header.stamp])[0]
        for heard in (poses, clouds, own_poses, own_fixes)
    )
    places = np.array(list(named_positions(named).values()))
    assert [[p.position.x, p.position.y, p.position.z] for p in pose_array.poses] == places.tolist()
    layout = [(field.name, field.offset, field.datatype) for field in cloud.fields]
    assert layout == [("x", 0, 7), ("y", 4, 7), ("z", 8, 7), ("sigma", 12, 7), ("status", 16, 2)]
    rows = np.frombuffer(cloud.data, np.dtype("3<f4, <f4, u1", align=True))
    np.testing.assert_allclose(rows["f0"], places, atol=1e-5)
    assert ((rows["f1"] > 0) & (rows["f1"] < 0.5)).all()
    assert rows["f2"].tolist() == [0, 0, 0, 0, 1]

    assert (pose.pose.pose.position.x, pose.pose.pose.orientation.w) == (places[4, 0], 1.0)
    variances = np.diag(pose.pose.covariance.reshape(6, 6))
    assert ((variances[:2] > 0) & (variances[:2] < 0.25)).all()
    assert ((variances[2:] >= 1e3) & np.isfinite(variances[2:])).all()  # z and the orientation
    assert (fix.latitude, fix.longitude) == pytest.approx(geodetic(N)[:2], abs=3e-7)
    assert (fix.status.status, fix.altitude) == (0, pytest.approx(400, abs=0.01))
    assert fix.position_covariance[0] == variances[0]
    assert not ros.node.count_publishers("localized/X/pose")

    (datum,) = ros.wait(lambda: ros.collect(NavSatFix, "datum", LATCHED))
    assert [datum.latitude, datum.longitude, datum.altitude] == DATUM
    ros.wait(lambda: ros.diagnostics().get("localized") == "1", field)
    assert ros.diagnostics()["anchor"] == "4"
    assert ros.diagnostics()["output"] == "publishing"
    assert "node X" in ros.diagnostics()
    assert float(ros.diagnostics()["solve time (s)"]) > 0

    assert ros.call(Trigger, "localizer/save_anchors", each=field).success
    survey = read_anchors(ros.folder / "survey.csv")
    assert survey.geodetic
    assert list(survey.positions) == list("ABCDN")
    assert survey.positions["N"][:2] == pytest.approx(geodetic(N)[:2], abs=3e-7)
    again = ros.call(Trigger, "localizer/save_anchors", each=field)
    assert not again.success
    assert "exists" in again.message


def test_tf_frames_and_ids_that_are_illegal_in_names(ros, messages):
    from tf2_msgs.msg import TFMessage

    ros.localizer(
        anchors_file=anchors_file(ros.folder),
        aliases=["N=7 é/x", "M=base_link"],
        output_ids="[^ABCD].*",
        heights=["base_link=0"],
        publish_tf=True,
    )
    links = itertools.product("NM", ANCHORS)
    field = Field(ros, {**ANCHORS, "N": N, "M": (7.0, 2.0)}, links)
    frames = ros.collect(TFMessage, "/tf")
    poses = ros.collect(PoseWithCovarianceStamped, "localized/id_7x20xc3xa9x2fx78/pose")
    ros.wait_for_positions({"7 é/x": N, "base_link": (7, 2)}, each=field)
    frames.clear()
    ros.wait(lambda: poses and frames and len(frames[-1].transforms) == 2, field)

    found = {each.child_frame_id: each for each in frames[-1].transforms}
    assert set(found) == {"localized/id_7x20xc3xa9x2fx78", "localized/base_link"}
    frame = found["localized/base_link"]
    assert (frame.header.frame_id, frame.transform.rotation.w) == ("map", 1.0)
    assert math.dist((frame.transform.translation.x, frame.transform.translation.y), (7, 2)) < 0.02
    (static,) = ros.wait(lambda: ros.collect(TFMessage, "/tf_static", LATCHED))
    assert static.transforms[0].header.frame_id == "map"


def test_relative_nodes_are_shown_steadily_but_not_offered_for_fusing(ros):
    two = {node: ANCHORS[node] for node in "AB"}
    ros.localizer(
        anchors_file=anchors_file(ros.folder, two), rate=20, rebuild_period=0.2, max_age=30
    )
    field = Field(ros, links=itertools.combinations("ABCDN", 2))
    ros.wait(lambda: ros.diagnostics().get("relative") == "3", field)
    heard = ros.collect(MultiDOFJointState, "named_poses")
    ros.wait(lambda: len(heard) > 20, field)

    sides = [named_positions(message)["N"][1] for message in heard]
    assert np.allclose(sides, 4, atol=0.02) or np.allclose(sides, -4, atol=0.02)
    assert "mirror" in ros.diagnostics()["solution"]
    ros.wait(lambda: ros.node.count_publishers("localized/A/pose"), field)
    assert not ros.node.count_publishers("localized/N/pose")


def test_outputs_carry_the_time_of_their_data_and_never_repeat_it(ros):
    ros.localizer(anchors_file=anchors_file(ros.folder), max_age=60, rate=20)
    field = Field(ros)
    ros.wait_for_positions({"N": N}, each=field)
    field()
    silent_since = ros.node.get_clock().now().nanoseconds * 1e-9
    ros.spin(1.5)

    heard = ros.collect(MultiDOFJointState, "named_poses")
    stamps = [seconds(message.header.stamp) for message in heard if "N" in message.joint_names]
    assert stamps == sorted(set(stamps))
    assert stamps[-1] < silent_since + 0.75

    assert ros.call(Trigger, "localizer/reset").success
    ros.wait(lambda: set(ros.positions()) == set(ANCHORS))
    assert not ros.call(Trigger, "localizer/save_anchors").success
    ros.wait_for_positions({"N": N}, each=field)
