"""Files in and out: tables, anchors, results, plots, bags and geodesy. It needs no ROS."""
