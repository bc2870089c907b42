"""Thin ROS 2 nodes around the tracker. They use only what Humble has too."""
