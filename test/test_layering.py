"""Imports point one way, towards `core`."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "snl_registration"
MAY_IMPORT = {
    "core": set(),
    "formats": {"core"},
    "radios": {"core"},
    "simulation": {"core"},
    "sources": {"core", "radios"},
    "tracking": {"core", "formats", "sources"},
    "ros": {"core", "formats", "radios", "simulation", "sources", "tracking"},
    "cli": {"core", "formats", "ros", "simulation", "sources", "tracking"},
}


def imports(layer):
    for file in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import"
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_layer_has_a_rule():
    assert {file.parent.name for file in PACKAGE.glob("*/*.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below(layer):
    layers = {path[1] for path in imports(layer) if path[0] == PACKAGE.name} & set(MAY_IMPORT)
    assert layers - {layer} <= MAY_IMPORT[layer]


@pytest.mark.parametrize("layer", sorted(set(MAY_IMPORT) - {"ros"}))
def test_only_the_ros_layer_imports_ros(layer):
    assert not [p for p in imports(layer) if p[0] == "rclpy" or p[0].endswith(("_msgs", "_srvs"))]


def test_the_core_needs_only_numpy_scipy_and_networkx():
    outside = {path[0] for path in imports("core")} - sys.stdlib_module_names
    assert outside <= {"networkx", "numpy", "scipy", PACKAGE.name}


def test_the_command_line_loads_no_ros():
    program = "import sys, snl_registration.cli.main; sys.exit('rclpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent).returncode == 0
