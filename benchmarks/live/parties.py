"""The localizer's two counterparts: a fleet that talks, and a listener that knows the truth."""

import gc
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import MultiDOFJointState, NavSatFix, PointCloud2, Range

from snl_registration.ros import messages
from snl_registration.ros.compat import no_publisher_events
from snl_registration.ros.simulator import ORIGIN
from snl_registration.ros.tables import range_cloud

DATUM = [ORIGIN.latitude, ORIGIN.longitude, ORIGIN.altitude]
TICK = 0.02  # s between batches of ranges
PREPARED = 0.25  # s of readings simulated at once
FIX_PERIOD, FIX_NOISE = 0.5, 0.03
GENERATION = 100_000  # an id is the node's number plus a multiple of this


@contextmanager
def ros_node(name):
    """A node, and a function that spins it for some seconds while a talker talks."""
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    node, executor = rclpy.create_node(name), SingleThreadedExecutor()
    executor.add_node(node)
    gc.freeze()  # or this process's own pauses would be measured

    def spin(seconds, talker=None):
        end = time.monotonic() + seconds
        while (now := time.monotonic()) < end:
            if talker:
                talker.talk()
            executor.spin_once(timeout_sec=0)
            while (left := now + TICK - time.monotonic()) > 0:
                executor.spin_once(timeout_sec=left)

    try:
        yield node, spin
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


@dataclass
class Talker:
    """Publishes a fleet's readings as they fall due. A range is sent by its lower end."""

    node: object
    fleet: object
    start: float  # the system's time at the fleet's time 0
    ours: object = None  # mask of the nodes that this talker speaks for; all by default
    singly: object = None  # mask of the nodes that send a Range a link, and no clouds
    ids: object = lambda nodes, now: nodes
    qos: object = 100

    def __post_init__(self):
        count = self.fleet.anchors.stop
        self.ours = np.ones(count, bool) if self.ours is None else self.ours
        self.singly = np.zeros(count, bool) if self.singly is None else self.singly
        self.sent = 0
        self._clouds = self.node.create_publisher(PointCloud2, "ranges", self.qos)
        self._fixes = self.node.create_publisher(NavSatFix, "anchor_fix", self.qos)
        self._links = {}
        self._rng = np.random.default_rng(0)
        self._until = self._prepared = self._fixed = time.time() - self.start

    def talk(self):
        now = time.time() - self.start
        if now > self._prepared:
            self._until, self._prepared = max(self._until, now - PREPARED), now + PREPARED
            self._readings = self.fleet.readings(self._until, self._prepared)
        readings = self._readings
        due = (readings.stamps >= self._until) & (readings.stamps < now)
        due &= self.ours[readings.pairs[:, 0]]
        self._until, self.sent = now, self.sent + int(due.sum())
        single = self.singly[readings.pairs[due, 0]]
        pairs, ranges = self.ids(readings.pairs[due], now), readings.ranges[due]
        head = messages.header(self.start + now, "")
        if not single.all():
            self._clouds.publish(range_cloud(head, pairs[~single], ranges[~single]))
        for (a, b), distance in zip(pairs[single].tolist(), ranges[single].tolist(), strict=True):
            self._link(a, b, now).publish(Range(header=head, range=distance))
        if now > self._fixed + FIX_PERIOD:
            self._fixed = now
            self._send_fixes(now)
            for link in [link for link, (_, used) in self._links.items() if used < now - 5]:
                self.node.destroy_publisher(self._links.pop(link)[0])

    def _link(self, a, b, now):
        publisher, _ = self._links.get((a, b), (None, 0))
        publisher = publisher or self.node.create_publisher(
            Range, f"/range/n{a}/n{b}", self.qos, event_callbacks=no_publisher_events()
        )
        self._links[a, b] = publisher, now
        return publisher

    def _send_fixes(self, now):
        anchors = np.array([anchor for anchor in self.fleet.anchors if self.ours[anchor]], int)
        if not len(anchors):
            return
        places = np.pad(self.fleet.positions(now)[anchors], ((0, 0), (0, 1)))
        geodetic = ORIGIN.to_geodetic(places + self._rng.normal(0, FIX_NOISE, places.shape))
        for anchor, place in zip(self.ids(anchors, now), geodetic.tolist(), strict=True):
            head = messages.header(self.start + now, str(anchor))
            self._fixes.publish(messages.fix(head, place, FIX_NOISE**2 * np.eye(3)))


RANGE_TOPICS = r"'/range/n(?P<source>\d+)/n(?P<target>\d+)'"  # so that the ids are the clouds'


@dataclass(frozen=True)
class Output:
    heard: float
    latency: float  # since the localizer received the newest range in it
    robots: np.ndarray
    errors: np.ndarray


class Listener:
    def __init__(self, node, fleet, start):
        self.outputs, self.diagnostics = [], {}
        self._fleet, self._start = fleet, start
        node.create_subscription(MultiDOFJointState, "named_poses", self._on_poses, 10)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def _on_poses(self, message):
        heard, stamp = time.time(), messages.seconds(message.header.stamp)
        nodes = np.array(message.joint_names, int) % GENERATION
        found = np.reshape(
            [(t.translation.x, t.translation.y) for t in message.transforms], (-1, 2)
        )
        errors = np.linalg.norm(found - self._fleet.positions(stamp - self._start)[nodes], axis=1)
        robots = nodes < len(self._fleet.robots)
        self.outputs.append(Output(heard, heard - stamp, nodes[robots], errors[robots]))

    def _on_diagnostics(self, message):
        self.diagnostics = {v.key: v.value for status in message.status for v in status.values}


def rmse(outputs):
    errors = np.concatenate([[], *(output.errors for output in outputs)])
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else np.nan


def family(pid):
    """The localizer's process, then its solver's."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [pid, *(int(child) for file in lists for child in file.read_text().split())]
