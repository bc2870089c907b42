"""The few places where rclpy differs between Humble and later distributions."""

from typing import Any

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks


def no_publisher_events() -> Any:
    """Default event handlers sit in the executor's wait set, where hundreds of them slow it."""
    return PublisherEventCallbacks(use_default_callbacks=False)


def no_subscription_events() -> Any:
    return SubscriptionEventCallbacks(use_default_callbacks=False)
