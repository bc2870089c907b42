"""Plays a public recording to a localizer over DDS, as `ros2 bag play --clock` would."""

import csv
import time

import numpy as np
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import MultiDOFJointState, Range

from snl_registration.ros.messages import header, seconds

TOPICS = r"/uwb/tof/n_(?P<source>\d+)/n_(?P<target>\d+)/distance"
START = 1000.0  # the simulated time of the recording's first row
TICK = 0.02
GREATEST_LAG = 0.7  # s of the recording; on a loaded machine the replay waits for the node


def read_rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def replay(ros, folder, speed, until=np.inf, each_second=lambda: None):
    """Returns the `named_poses` that the localizer published."""
    rows = [row for row in read_rows(folder / "ranges.csv") if float(row["stamp"]) < until]
    publishers = {
        ends: ros.node.create_publisher(Range, "/uwb/tof/n_{}/n_{}/distance".format(*ends), 100)
        for ends in {(row["source"], row["target"]) for row in rows}
    }
    clock = ros.node.create_publisher(Clock, "/clock", 10)
    heard = ros.collect(MultiDOFJointState, "named_poses")

    def tick(now):
        clock.publish(Clock(clock=header(now, "").stamp))

    def lag():
        return now - (seconds(heard[-1].header.stamp) if heard else START)

    now = START
    everyone = [clock, *publishers.values()]
    ros.wait(lambda: all(p.get_subscription_count() for p in everyone), lambda: tick(now))
    ros.wait(lambda: ros.diagnostics().get("topics discovered") == str(len(publishers)))
    second, last = -1, START
    for row in rows:
        while now < START + float(row["stamp"]):
            started, now = time.monotonic(), now + TICK
            tick(now)
            if int(now) > second:
                second = int(now)
                each_second()
            if now - last < TICK * 2 and lag() > GREATEST_LAG:
                ros.spin(0.1)
            ros.spin(max(TICK / speed - (time.monotonic() - started), 1e-4))
        message = Range(range=float(row["range"]), header=header(now - 900, ""))
        publishers[row["source"], row["target"]].publish(message)
        last = now
    return heard
