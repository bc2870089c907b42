"""Robots as a test wants them: where they are, which links they hear, and who has GPS."""

import math

from sensor_msgs.msg import NavSatFix, PointCloud2, Range

from support.square import ANCHORS, N, geodetic


def fix_message(place, node="", sigma=0.01, status=0):
    message = NavSatFix()
    message.header.frame_id, message.status.status = node, status
    message.latitude, message.longitude, message.altitude = geodetic(place)
    message.position_covariance[::4] = sigma**2
    message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_DIAGONAL_KNOWN
    return message


class Field:
    """Call it to publish every link once as a Range, and every fix."""

    def __init__(self, ros, places=None, links=None, gps=(), qos=10, namespace=""):
        self.places = dict(places or {**ANCHORS, "N": N})
        self.links = list(links or (("N", anchor) for anchor in ANCHORS))
        self.gps = list(gps)
        self.errors = {}  # by link
        self.stamp = None  # for the headers
        self._ros, self._qos, self._namespace, self._publishers = ros, qos, namespace, {}

    def __call__(self):
        for a, b in self.links:
            distance = math.dist(self.places[a], self.places[b]) + self.errors.get((a, b), 0.0)
            message = Range(range=distance)
            if self.stamp:
                message.header.stamp = self.stamp()
            self.send(f"/range/{a}/{b}", message)
        for node in self.gps:
            self.send("/anchor_fix", fix_message(self.places[node], node))

    def send(self, topic, message):
        self.publisher(topic, type(message)).publish(message)

    def publisher(self, topic, kind=PointCloud2):
        if topic not in self._publishers:
            name = self._namespace + topic
            self._publishers[topic] = self._ros.node.create_publisher(kind, name, self._qos)
        return self._publishers[topic]
