"""Starts and stops a node as a program."""

import gc
import signal
import sys
import threading
from collections.abc import Callable, Sequence

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from snl_registration.errors import InputError
from snl_registration.numerics.threads import one_blas_thread

STOP_CHECK = 0.3  # s that Ctrl-C may wait while the node is idle


@one_blas_thread()
def run(make_node: Callable[[Sequence[str]], Node], args: Sequence[str] | None = None) -> int:
    """Makes a node from its command line, and spins it until SIGINT or SIGTERM.

    Returns the exit status: 2 for bad settings.
    """
    # A flag, where rclpy's own handler would pull the context from under a running callback.
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    try:
        rclpy.init(args=args, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        hint = " Write [47.0, 8.5, 0.0], not [47, 8.5, 0]." if "same type" in str(error) else ""
        print(f"error: ROS could not read its arguments.{hint}\n{error}", file=sys.stderr)
        return 2
    try:
        node = make_node(sys.argv if args is None else args)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2  # with no shutdown, in which Kilted would destroy the half-made node
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    gc.freeze()  # a full collection would walk all the libraries' objects, for most of a cycle
    try:
        while not stop.is_set():
            executor.spin_once(timeout_sec=STOP_CHECK)
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):  # launch repeats the terminal's Ctrl-C
            signal.signal(number, signal.SIG_IGN)
        executor.shutdown()  # left to the garbage collector, it may print a traceback
        node.destroy_node()
        rclpy.shutdown()
    return 0
