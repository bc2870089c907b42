import csv

import numpy as np
import pytest

from snl_registration import localize
from snl_registration.simulation.metrics import rmse


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("name", "dim", "limit"),
    [
        ("tiers_static", 2, 0.20),
        ("michigan_nlos", 2, 0.25),
        ("murp_static_3d", 3, 0.85),
        ("uw_underwater", 2, 0.63),
        ("patwari_rss", 2, 3.0),
        ("gama_weiss", 2, 0.006),
        ("gama_sattenhausen", 2, 0.005),
        ("mdjeep_1crn_3d", 3, 1e-6),
    ],
)
def test_public_recordings(datasets, name, dim, limit):
    anchors, truth = (
        {row["id"]: [float(row[a]) for a in "xyz"[:dim]] for row in rows(datasets / name / file)}
        for file in ("anchors.csv", "truth.csv")
    )
    measurements = rows(datasets / name / "ranges.csv")
    pairs = [(row["source"], row["target"]) for row in measurements]
    solution = localize(pairs, [float(row["range"]) for row in measurements], anchors)
    sensors = [node for node in truth if node not in anchors]
    found = solution.positions[[solution.ids.index(node) for node in sensors]]
    assert rmse(found, np.array([truth[node] for node in sensors])) < limit
