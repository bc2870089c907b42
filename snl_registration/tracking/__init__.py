"""Ranges and fixes over time, and solving again. It knows no ROS and has no clock."""
