"""The installed programs and scripts, at their very start."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = dict(re.findall(r'"(\w+) = \{PACKAGE\}\.([\w.:]+)"', (ROOT / "setup.py").read_text()))
# A finder that acts when one module is asked for.
PROGRAM = """import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
class Finder:
    def find_spec(self, name, *rest):
        if name == {at!r}:
            {action}
sys.meta_path.insert(0, Finder())
sys.argv = {words!r}
from snl_registration.{module} import {function} as main
sys.exit(main())"""


def start(words, at, action):
    module, function = SCRIPTS[words[0]].split(":")
    program = PROGRAM.format(**locals())
    command = [sys.executable, "-c", program]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("words", ["snl_localizer", "snl_radio", "snl watch", "snl demo"])
def test_without_ros_a_program_says_so_in_a_line(words):
    done = start(words.split(), "rclpy", "raise ModuleNotFoundError('No rclpy', name=name)")
    assert done.returncode == 2
    assert re.fullmatch(f"error: {words} needs ROS 2 .*source.*\n", done.stderr)


@pytest.mark.parametrize(("program", "status"), [("snl", -signal.SIGINT), ("snl_localizer", 0)])
def test_ctrl_c_while_the_libraries_load_prints_nothing(program, status):
    first = "numpy" if program == "snl" else "rclpy"
    done = start([program], first, "os.kill(os.getpid(), signal.SIGINT); signal.pause()")
    assert (done.returncode, done.stderr) == (status, "")


def test_nothing_slow_loads_before_ctrl_c_is_handled():
    program = "import sys, snl_registration.ros.programs; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0


@pytest.mark.parametrize("status", [0, 1])
def test_the_installers_chatter_is_shown_only_if_it_fails(tmp_path, status):
    (installer := tmp_path / "uv").write_text(f"#!/bin/sh\necho chat; echo ter >&2; exit {status}")
    installer.chmod(0o755)
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [ROOT / "scripts/make-env", "humble-libraries", tmp_path / "env"],
        env={**os.environ, "PATH": path, "PYTHON": sys.executable},
        capture_output=True,
        text=True,
    )
    assert done.returncode == status
    assert len(done.stdout.splitlines()) == 1
    assert done.stderr.startswith("chat\nter\n") if status else not done.stderr


def test_a_running_node_keeps_the_libraries_out_of_garbage_collections():
    pytest.importorskip("rclpy")
    program = """import gc, os, signal, rclpy.node, snl_registration.ros.run as program
def look():
    print(gc.get_freeze_count() > len(gc.get_objects()))
    os.kill(os.getpid(), signal.SIGINT)
def make(words):
    node = rclpy.node.Node("idle")
    node.create_timer(0.2, look)
    return node
program.run(make)"""
    environment = {**os.environ, "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, env=environment, capture_output=True, timeout=60
    )
    assert done.stdout.startswith(b"True")
