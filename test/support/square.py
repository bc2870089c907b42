"""Four anchors at the corners of a 10 m square, and a node N inside."""

import math

ANCHORS = {"A": (0.0, 0.0), "B": (10.0, 0.0), "C": (10.0, 10.0), "D": (0.0, 10.0)}
N = (3.0, 4.0)
DATUM = [47.0, 8.0, 400.0]


def ranges_to(place, anchors=ANCHORS):
    return {anchor: math.dist(place, corner) for anchor, corner in anchors.items()}


def anchors_file(folder, anchors=ANCHORS):
    columns = ["id", "x", "y", "z"][: 1 + len(next(iter(anchors.values())))]
    rows = [columns, *([node, *place] for node, place in anchors.items())]
    path = folder / "anchors.csv"
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return str(path)


def geodetic(place):
    """East and north of DATUM to degrees, by the ellipsoid's radii of curvature and not pyproj."""
    latitude, longitude, altitude = DATUM
    axis, eccentricity2 = 6378137.0, 6.69437999014e-3
    w2 = 1 - eccentricity2 * math.sin(math.radians(latitude)) ** 2
    meridian = axis * (1 - eccentricity2) / w2**1.5 + altitude
    parallel = (axis / w2**0.5 + altitude) * math.cos(math.radians(latitude))
    return (
        latitude + math.degrees(place[1] / meridian),
        longitude + math.degrees(place[0] / parallel),
        altitude + (place[2] if len(place) > 2 else 0.0),
    )
