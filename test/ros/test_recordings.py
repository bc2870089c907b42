"""Real UWB recordings from the TIERS lab, University of Turku, through the real node."""

import numpy as np
from sensor_msgs.msg import NavSatFix

from snl_registration.ros.messages import seconds
from support.field import fix_message
from support.replay import START, TOPICS, read_rows, replay
from support.ros import named_positions
from support.square import DATUM


def places(path):
    return {row["id"]: np.array([row["x"], row["y"]], float) for row in read_rows(path)}


def test_standing_robots_with_gps_anchors(ros, datasets):
    folder = datasets / "tiers_static"
    anchors, truth = places(folder / "anchors.csv"), places(folder / "truth.csv")
    ros.localizer(use_sim_time=True, range_topics=TOPICS, datum=DATUM)
    fixes = ros.node.create_publisher(NavSatFix, "anchor_fix", 10)

    def send_fixes():
        for node, place in anchors.items():
            fixes.publish(fix_message(place, node, sigma=0.02))

    heard = replay(ros, folder, speed=4, until=12, each_second=send_fixes)

    settled = [named_positions(m) for m in heard if seconds(m.header.stamp) > START + 2]
    assert len(settled) >= 10
    assert set(settled[-1]) == set("12345678")
    for robot in truth.keys() - anchors.keys():
        errors = [
            np.linalg.norm(found[robot][:2] - truth[robot]) for found in settled if robot in found
        ]
        rmse = np.sqrt(np.mean(np.square(errors)))
        print(f"robot {robot}: RMSE {rmse:.3f} m in {len(errors)} of {len(settled)} outputs")
        assert len(errors) >= 0.9 * len(settled)
        assert rmse < 0.5


def test_moving_robots_keep_one_mirror_image(ros, datasets):
    folder = datasets / "tiers_moving"
    ros.localizer(use_sim_time=True, range_topics=TOPICS, anchors_file=str(folder / "anchors.csv"))
    tracks = {}
    for row in read_rows(folder / "truth.csv"):
        tracks.setdefault(row["id"], []).append([float(row[key]) for key in ("stamp", "x", "y")])
    tracks = {node: np.array(tracks[node]) for node in "34567"}

    heard = replay(ros, folder, speed=4)

    found, truth, expected = [], [], 0
    for message in heard:
        stamp, positions = seconds(message.header.stamp) - START, named_positions(message)
        expected += len(tracks) * (stamp > 0.5)
        for node in tracks.keys() & positions.keys():
            found.append(positions[node][:2])
            truth.append([np.interp(stamp, tracks[node][:, 0], tracks[node][:, k]) for k in (1, 2)])
    # Two anchors leave a mirror image free. The better one is chosen once, for the whole run.
    a, b = places(folder / "anchors.csv").values()
    along = (b - a) / np.linalg.norm(b - a)
    mirrored = a + (np.array(found) - a) @ (2 * np.outer(along, along) - np.eye(2))
    errors = min(
        (np.linalg.norm(image - np.array(truth), axis=1) for image in (found, mirrored)), key=np.sum
    )
    rmse = np.sqrt(np.mean(errors**2))
    print(f"RMSE {rmse:.3f} m, worst {errors.max():.2f} m, {len(found)} of {expected} positions")
    assert len(found) >= max(0.9 * expected, 500)
    assert rmse <= 0.40
    assert errors.max() < 3  # in the other image, the far robots are 10 m off
