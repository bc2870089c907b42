"""Compares the localizer's `named_poses` with the simulator's `true_poses`."""

import bisect
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import MultiDOFJointState

from snl_registration.core.arrays import Floats
from snl_registration.ros import messages

KEPT_TRUTHS = 500  # ten seconds of the simulator's


@dataclass(frozen=True, eq=False)
class Score:
    """The robots of one output, and where they really were at its stamp."""

    stamp: float
    ids: list[str]
    found: Floats
    truth: Floats

    @property
    def errors(self) -> Floats:
        return np.asarray(np.linalg.norm(self.found - self.truth, axis=1))


def rmse(scores: list[Score]) -> float:
    return float(np.sqrt(np.mean(np.concatenate([score.errors for score in scores]) ** 2)))


class Scorer:
    def __init__(self, node: Node, robots: int) -> None:
        self.scores: list[Score] = []
        self.truths: deque[tuple[float, Floats]] = deque(maxlen=KEPT_TRUTHS)
        self._robots = robots
        self._waiting: deque[Any] = deque(maxlen=KEPT_TRUTHS)
        node.create_subscription(
            MultiDOFJointState, "named_poses", lambda m: self._waiting.append(m), 100
        )
        node.create_subscription(MultiDOFJointState, "true_poses", self._on_truth, 100)

    def _on_truth(self, message: Any) -> None:
        now = messages.seconds(message.header.stamp)
        self.truths.append((now, _places(message)))
        while self._waiting and messages.seconds(self._waiting[0].header.stamp) < now:
            self._score(self._waiting.popleft())

    def _score(self, message: Any) -> None:
        stamp = messages.seconds(message.header.stamp)
        nodes = np.array(message.joint_names, int)
        robots = nodes < self._robots
        later = bisect.bisect(self.truths, stamp, key=lambda truth: truth[0])
        if later and robots.any():
            (start, before), (end, after) = self.truths[later - 1], self.truths[later]
            truth = before + (after - before) * (stamp - start) / (end - start)
            ids = list(map(str, nodes[robots]))
            self.scores.append(Score(stamp, ids, _places(message)[robots], truth[nodes[robots]]))


def _places(message: Any) -> Floats:
    shifts = [transform.translation for transform in message.transforms]
    return np.array([(shift.x, shift.y, shift.z) for shift in shifts]).reshape(-1, 3)
