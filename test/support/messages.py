"""Compiles the message types under test/messages, once for each environment.

The packages' build files are written here, so that a user's `colcon build` never finds them.
"""

import ctypes
import hashlib
import importlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
import pytest

DEFINITIONS = Path(__file__).parents[1] / "messages"
STANDARD = ("builtin_interfaces", "geometry_msgs", "sensor_msgs", "std_msgs")
SOURCED = not (Path(sys.prefix) / "share" / "std_msgs").is_dir()

MANIFEST = """<package format="3"><name>{name}</name><version>0.0.0</version>
<description>For tests</description><maintainer email="nobody@example.org">nobody</maintainer>
<license>Apache-2.0</license><member_of_group>rosidl_interface_packages</member_of_group>
<export><build_type>ament_cmake</build_type></export></package>
"""
CMAKE = """cmake_minimum_required(VERSION 3.16)
project({name})
foreach(package ament_cmake rosidl_default_generators {needs})
  find_package(${{package}} REQUIRED)
endforeach()
rosidl_generate_interfaces({name} {files} DEPENDENCIES {needs})
ament_package()
"""


def install_messages():
    for folder in sorted(DEFINITIONS.iterdir()):
        if not (SOURCED and importlib.util.find_spec(folder.name)):
            _activate(_built(folder))


def _built(folder):
    definitions = {path.name: path.read_text() for path in sorted(folder.glob("*.msg"))}
    digest = hashlib.sha256(repr(definitions).encode()).hexdigest()[:12]
    cache = Path(sys.prefix if sys.prefix != sys.base_prefix else tempfile.gettempdir())
    prefix = cache / "test-messages" / f"{folder.name}-{digest}"
    if not (prefix / "complete").exists():
        with tempfile.TemporaryDirectory() as scratch:
            _build(folder.name, definitions, Path(scratch), prefix)
        (prefix / "complete").touch()
    return prefix


def _build(name, definitions, source, prefix):
    path = f"{Path(sys.prefix) / 'bin'}{os.pathsep}{os.environ['PATH']}"
    headers = Path(sysconfig.get_path("include")) / "Python.h"
    if not (shutil.which("cmake", path=path) and shutil.which("c++") and headers.exists()):
        verdict = pytest.fail if os.environ.get("CI") else pytest.skip
        verdict("compiling message types needs cmake, a C++ compiler and Python's headers")
    environment = {**os.environ, "PATH": path}
    if not SOURCED:
        _point_wheels_at_local_headers()
        environment.update(AMENT_PREFIX_PATH=sys.prefix, CMAKE_PREFIX_PATH=sys.prefix)

    (source / "msg").mkdir()
    for file, text in definitions.items():
        (source / "msg" / file).write_text(text)
    needs = [package for package in STANDARD if f"{package}/" in "".join(definitions.values())]
    files = " ".join(f"msg/{file}" for file in definitions)
    (source / "package.xml").write_text(MANIFEST.format(name=name))
    (source / "CMakeLists.txt").write_text(
        CMAKE.format(name=name, files=files, needs=" ".join(needs))
    )
    options = [f"-DCMAKE_INSTALL_PREFIX={prefix}", f"-DPython3_EXECUTABLE={sys.executable}"]
    for arguments in (
        ["-S", ".", "-B", "build", "-DBUILD_TESTING=OFF", *options],
        ["--build", "build", "--parallel", "2", "--target", "install"],
    ):
        done = subprocess.run(
            ["cmake", *arguments], cwd=source, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


def _point_wheels_at_local_headers():
    """The wheels' CMake files name the include folders of the machine that built them."""
    for file in (Path(sys.prefix) / "share").glob("*/cmake/*generator_py*.cmake"):
        before = file.read_text()
        text = re.sub(r'/opt/python/[^;"]*/numpy/_?core/include', np.get_include(), before)
        text = re.sub(
            r'/opt/python/[^;"]*/include/python[\d.]+', sysconfig.get_path("include"), text
        )
        if text != before:
            file.unlink()  # it may be a hard link into the installer's cache
            file.write_text(text)


def _activate(prefix):
    modules = next(prefix.glob("**/python3*/*-packages"))
    sys.path.append(str(modules))
    importlib.invalidate_caches()
    for variable, folder in (("PYTHONPATH", modules), ("LD_LIBRARY_PATH", prefix / "lib")):
        os.environ[variable] = os.pathsep.join(
            filter(None, [os.environ.get(variable), str(folder)])
        )
    # This process read LD_LIBRARY_PATH when it started, so it loads the libraries by path:
    # again and again, until those that need each other are all in.
    libraries = sorted((prefix / "lib").glob("*.so"))
    for _ in libraries:
        libraries = [library for library in libraries if not _loads(library)]
    assert not libraries


def _loads(library):
    try:
        ctypes.CDLL(str(library), mode=ctypes.RTLD_GLOBAL)
    except OSError:
        return False
    return True
