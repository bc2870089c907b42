import math
import random
from pathlib import Path

import numpy as np
import pytest

from snl_registration.io.geodesy import LocalFrame
from support.vendors import Types

ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (10, 10), "0837": (0, 10)}
TIMES = np.arange(60) / 10
ON_SQUARE = ("ranges.csv", "--anchors", "anchors.csv")


def table(header, rows):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


SQUARE = table("id,x,y", [(node, *place) for node, place in ANCHORS.items()])


def circling(time):
    """x, y and yaw of a robot at 1 m/s."""
    return 5 + 2 * math.cos(time / 2), 5 + 2 * math.sin(time / 2), time / 2 + math.pi / 2


def odometry_at(time):
    return 2 * math.sin(time / 2), 2 - 2 * math.cos(time / 2), time / 2


def ranges_of(path, radio="tag", ahead=0.0, times=TIMES, seed=0):
    rng = np.random.default_rng(seed)
    for time in times:
        x, y, yaw = path(time)
        place = x + ahead * math.cos(yaw), y + ahead * math.sin(yaw)
        for anchor, corner in ANCHORS.items():
            yield time, radio, anchor, round(math.dist(place, corner) + rng.normal(0, 0.03), 3)


def log(*rows):
    return table("time,source,target,range", [row for part in rows for row in part])


def assert_follows(run, node="tag", headed=False):
    assert run.status == 0, run.err
    rows = [row for row in run.rows if row["id"] == node and row["status"] == "localized"]
    assert len(rows) >= 20
    for row in rows[5:]:
        assert (
            math.dist((float(row["x"]), float(row["y"])), circling(float(row["stamp"]))[:2]) < 0.3
        )
    if headed:
        miss = float(rows[-1]["yaw"]) - circling(float(rows[-1]["stamp"]))[2]
        assert abs(math.remainder(miss, math.tau)) < 0.2
        assert 0 < float(rows[-1]["yaw_sigma"]) < 0.3


def test_a_tag_is_followed_whatever_the_order_of_the_rows(snl):
    rows = [(round(t + i % 4 / 50, 2), *rest) for i, (t, *rest) in enumerate(ranges_of(circling))]
    run = snl("track", *ON_SQUARE, "--plot", "tracks.svg", ranges=log(rows), anchors=SQUARE)
    assert_follows(run)
    assert run.out.startswith("stamp,id,x,y,status,sigma,yaw,yaw_sigma\n")
    assert (run.nodes["0837"]["status"], run.nodes["tag"]["yaw"]) == ("anchor", "")
    assert "<!-- tag -->" in Path("tracks.svg").read_text()
    random.Random(0).shuffle(rows)
    assert snl("track", *ON_SQUARE, ranges=log(rows)).out == run.out


def test_odometry_gives_a_heading_that_evaluate_scores(snl):
    files = {
        "ranges": log(ranges_of(circling)),
        "anchors": SQUARE,
        "odometry": table("stamp,id,x,y,yaw", [(t, "tag", *odometry_at(t)) for t in TIMES]),
    }
    run = snl("track", *ON_SQUARE, "--odometry", "odometry.csv", **files)
    assert_follows(run, headed=True)
    truth = table("stamp,id,x,y,yaw", [(t, "tag", *circling(t)) for t in TIMES])
    scores = snl("evaluate", "result.csv", "truth.csv", result=run.out, truth=truth)
    assert float(scores.out.split("heading RMSE: ")[1].split()[0]) < 10
    assert "not used" not in scores.err


def test_smoothing_gives_the_heading_from_the_first_row(snl):
    files = {
        "ranges": log(ranges_of(circling)),
        "anchors": SQUARE,
        "odometry": table("stamp,id,x,y,yaw", [(t, "tag", *odometry_at(t)) for t in TIMES]),
    }
    words = ("track", *ON_SQUARE, "--odometry", "odometry.csv")
    filtered, run = snl(*words, **files), snl(*words, "--smooth", "--plot", "tracks.svg")
    assert_follows(run, headed=True)
    assert run.out.split()[0] == filtered.out.split()[0]
    assert not all(row["yaw"] for row in filtered.rows if row["id"] == "tag")
    for row in (row for row in run.rows if row["id"] == "tag"):
        *place, yaw = circling(float(row["stamp"]))
        assert math.dist((float(row["x"]), float(row["y"])), place) < 0.04
        assert abs(math.remainder(float(row["yaw"]) - yaw, math.tau)) < 0.03
    assert snl(*words, "--smooth", "-o", "tracks.tum").status == 0
    assert len(Path("tracks.tum").read_text().splitlines()) >= 30


@pytest.mark.parametrize(("name", "most"), [("decar_husky7", 0.12), ("labyrinth", 0.06)])
def test_a_real_robot_is_smoothed(snl, datasets, name, most):
    """In the labyrinth the same errors recur for 270 m, which must not resize it."""
    folder = datasets / name
    files = [folder / f"{kind}.csv" for kind in ("anchors", "odometry", "antennas")]
    flags = [word for file in files if file.exists() for word in (f"--{file.stem}", file)]
    run = snl("track", folder / "ranges.csv", *flags, "--smooth")
    scores = snl("evaluate", "result.csv", folder / "truth.csv", result=run.out)
    assert float(scores.out.split("RMSE: ")[1].split()[0]) <= most


def test_two_antennas_make_one_robot_with_a_heading(snl):
    ranges = log(ranges_of(circling, "front", 0.5), ranges_of(circling, "back", -0.5, seed=1))
    antennas = "id,robot,x,y\nfront,rover,0.5,0\nback,rover,-0.5,0\nTop,rover,0,0\n"
    files = {"ranges": ranges, "anchors": SQUARE, "antennas": antennas}
    run = snl("track", *ON_SQUARE, "--antennas", "antennas.csv", **files)
    assert_follows(run, "rover", headed=True)
    assert "front" not in run.nodes
    assert "antennas that have no range: 'Top'" in run.err


def test_a_bag_takes_odometry_only_when_asked(snl):
    types = Types()
    records = [
        (1 + time, f"/range/tag/{anchor}", types.make("sensor_msgs/msg/Range", range=length))
        for time, _, anchor, length in ranges_of(circling)
    ]
    for time in TIMES:
        x, y, yaw = odometry_at(time)
        turn = {"z": math.sin(yaw / 2), "w": math.cos(yaw / 2)}
        pose = {"pose": {"position": {"x": x, "y": y}, "orientation": turn}}
        records.append((1 + time, "/tag/odom", types.make("nav_msgs/msg/Odometry", pose=pose)))
    types.write_bag(Path("bag"), sorted(records, key=lambda record: record[0]))
    words = ("bag", "bag", "--anchors", "anchors.csv", "--odom-topics")
    last = snl(*words, r"/(?P<id>\w+)/odom", anchors=SQUARE).nodes["tag"]
    miss = float(last["yaw"]) - circling(float(last["stamp"]) - 1)[2]
    assert abs(math.remainder(miss, math.tau)) < 0.2
    run = snl(*words, r"/(?P<id>\w+)/wheels")
    assert run.nodes["tag"]["yaw"] == ""
    assert "odom_topics matches no topic; those of odometry are: /tag/odom" in run.err


@pytest.mark.parametrize("geodetic", [False, True])
def test_fixes_stand_in_for_anchors(snl, geodetic):
    places = np.array([(*place, 0) for place in ANCHORS.values()], float)
    places = LocalFrame(47, 8, 400).to_geodetic(places) if geodetic else places
    fixes = table(
        "time,id,lat,lon,alt,sigma" if geodetic else "stamp,id,x,y,z,sigma",
        [(t, n, *at, 0.02) for t in TIMES[::2] for n, at in zip(ANCHORS, places, strict=True)],
    )
    ranges = log(ranges_of(circling))
    run = snl("track", "ranges.csv", "--fixes", "fixes.csv", ranges=ranges, fixes=fixes)
    assert_follows(run)
    assert ("latitude" in run.rows[0]) == geodetic


def test_flags_override_the_parameter_file(snl):
    Path("config.yaml").write_text("/**:\n  ros__parameters:\n    rate: 2\n    offset: 3.0\n")
    rows = [(*row[:3], 2 * row[3] + 1) for row in ranges_of(lambda _: (3, 4, 0), times=TIMES[:20])]
    flags = "--config config.yaml --offset 1 --scale 2 --range-sigma 0.06 --fixed-ids ^tag$"
    run = snl("track", *ON_SQUARE, *flags.split(), ranges=log(rows), anchors=SQUARE)
    assert len(run.rows) == 4 * 5
    assert run.place("tag") == pytest.approx([3, 4], abs=0.05)


def test_slips_of_clock_and_spelling_are_named(snl):
    files = {
        "ranges": log(ranges_of(lambda _: (3, 4, 0), times=[0, 100, 200])),
        "anchors": SQUARE,
        "odometry": "stamp,id,x,y,yaw\n1700000000,Tag,0,0,0\n",
    }
    err = snl("track", *ON_SQUARE, "--odometry", "odometry.csv", **files).err
    for words in ("'Tag' (is it 'tag'?)", "do not overlap those of the ranges", "stamp_ms"):
        assert words in err


@pytest.mark.parametrize("flag", ["--anchors", "--odometry", "--antennas", "--fixes"])
def test_an_output_does_not_replace_an_input(snl, flag):
    given = "stamp,id,robot,x,y,yaw\n0,A,r,0,0,0\n"
    ranges = log(ranges_of(circling, times=[0]))
    for output in ("given.csv", "ranges.csv"):
        run = snl(
            "track", "ranges.csv", flag, "given.csv", "-o", output, ranges=ranges, given=given
        )
        assert run.status == 2
        assert "is also an input" in run.err


def test_without_a_usable_range_nothing_is_written(snl):
    run = snl("track", "ranges.csv", "-o", "out.csv", ranges=log([(0, "a", "b", 0)]))
    assert (run.status, Path("out.csv").exists()) == (2, False)
    assert "ranges.csv gives no usable range" in run.err


def parked(_):
    return 3, 4, 0


def leaving(time):
    return 3 + max(time - 4, 0) * 2, 4, 0


@pytest.mark.parametrize("path", [circling, leaving])
def test_solve_does_not_average_a_node_that_moved(snl, path):
    between = [(t, "tag", "post", round(math.dist(path(t)[:2], (3, 8)), 3)) for t in TIMES]
    ranges = log(ranges_of(path), ranges_of(lambda _: (3, 8, 0), "post", seed=1), between)
    run = snl("solve", *ON_SQUARE, ranges=ranges, anchors=SQUARE)
    assert (run.status, run.nodes["tag"]["status"], run.nodes["tag"]["x"]) == (0, "unlocalized", "")
    assert "snl track" in run.nodes["tag"]["reason"]
    assert "warning: tag moved during the log" in run.err
    assert "not finite" not in run.err
    assert run.nodes["post"]["status"] == "localized"
    assert run.place("post") == pytest.approx([3, 8], abs=0.03)


@pytest.mark.parametrize("blocked", [{"A": 1}, {"A": 1, "B": 1}, {"A": 0, "B": 2, "C": 4}])
def test_blocked_links_are_no_movement(snl, blocked):
    rows = [
        (time, tag, anchor, length + 1.5 * (0 <= time - blocked.get(anchor, math.inf) < 1.5))
        for time, tag, anchor, length in ranges_of(parked)
    ]
    run = snl("solve", *ON_SQUARE, ranges=log(rows), anchors=SQUARE)
    assert run.nodes["tag"]["status"] == "localized"
    assert "snl track" not in run.err


def test_solve_needs_no_readable_time(snl):
    rows = [("31.05.2024 noon", *row[1:]) for row in ranges_of(parked)]
    run = snl("solve", *ON_SQUARE, ranges=log(rows), anchors=SQUARE)
    assert run.nodes["tag"]["status"] == "localized"


@pytest.mark.parametrize("name", ["tiers_static", "michigan_nlos"])
def test_real_standing_nodes_stay_localized(snl, datasets, name):
    run = snl("solve", datasets / name / "ranges.csv", "--anchors", datasets / name / "anchors.csv")
    assert {row["status"] for row in run.rows} == {"anchor", "localized"}


def test_headings_are_scored_across_the_half_turn_and_after_alignment(snl):
    truth = "stamp,id,x,y,yaw_deg\n0,a,0,0,170\n2,a,2,0,-170\n0,b,0,5,0\n2,b,0,5,0\n"
    result = (  # the truth turned by a quarter, which for `a` at 1 s is from 180 degrees
        "stamp,id,x,y,status,yaw\n1,a,0,1,relative,-1.570796\n1,b,-5,0,relative,1.570796\n"
        "2,b,-5,0,relative,\n"
    )
    out = snl("evaluate", "result.csv", "truth.csv", result=result, truth=truth).out
    assert "headings: 2, in 67% of the positions\nheading RMSE: 90 degrees" in out
    assert float(out.split("aligned heading RMSE: ")[1].split()[0]) < 1e-3
