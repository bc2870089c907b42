"""A node holds OpenBLAS to one thread, or its idle threads would spin on the robot's cores."""

import subprocess
import sys

import pytest

from snl_registration.numerics.threads import pools

PROGRAM = """
import signal
from rclpy.node import Node
from snl_registration.numerics.threads import pools
from snl_registration.ros.run import run

def report():
    print("threads", max(pool.size() for pool in pools()))
    signal.raise_signal(signal.SIGINT)

def make_node(_):
    node = Node("threads")
    node.create_timer(0.01, report)
    return node

for pool in pools():
    pool.resize(2)
run(make_node, [])
"""


def test_a_node_spins_on_one_thread(ros):
    if not pools():
        pytest.skip("NumPy and SciPy do not use OpenBLAS here")
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True, timeout=60)
    assert "threads 1" in output
