import gc
import importlib.util

import pytest

HAS_ROS = importlib.util.find_spec("rclpy") is not None


class NeedsRos(pytest.Module):
    def collect(self):
        pytest.skip("rclpy is not installed")


def pytest_pycollect_makemodule(module_path, parent):
    return None if HAS_ROS else NeedsRos.from_parent(parent, path=module_path)


@pytest.fixture
def ros(tmp_path):
    """A real ROS node in a domain of its own, and the means to start others there."""
    from support.ros import Harness

    gc.freeze()  # collecting all that earlier tests have left would stall this one's publishers
    with Harness(tmp_path) as harness:
        yield harness
    gc.unfreeze()


@pytest.fixture(scope="session")
def messages():
    """Makes the types under test/messages importable, here and in child processes."""
    from support.messages import install_messages

    install_messages()
