from pathlib import Path

import pytest

TRUTH = "id,x,y\nA,9,9\n1,1,1\n2,-1,1\n3,-1,-1\n4,1,-1\n5,0,0\n"


def figures(run):
    assert run.status == 0, run.err
    pairs = (line.split(": ") for line in run.out.splitlines())
    return {name: float(value.split()[0]) for name, value in pairs}


@pytest.mark.parametrize("dim", [2, 3])
def test_simulate_solve_evaluate(snl, dim):
    assert snl("simulate", "net", "--sensors", 40, "--noise", 0, "--dim", dim).status == 0
    snl("solve", "net/ranges.csv", "--anchors", "net/anchors.csv", "-o", "result.csv")
    score = figures(snl("evaluate", "result.csv", "net/truth.csv"))
    assert score["scored"] == 40
    assert score["RMSE"] < 1e-6
    assert score["ANE"] < 1e-8


def test_a_seed_repeats_and_files_are_replaced_only_on_demand(snl):
    snl("simulate", "net")
    first = Path("net/ranges.csv").read_text()
    assert snl("simulate", "net", "--seed", 1).status == 2
    assert Path("net/ranges.csv").read_text() == first
    snl("simulate", "net", "--seed", 1, "--force")
    assert Path("net/ranges.csv").read_text() != first
    snl("simulate", "net", "--force")
    assert Path("net/ranges.csv").read_text() == first


def test_a_network_too_large_for_a_file_is_refused(snl):
    run = snl("simulate", "net", "--sensors", 5000, "--radius", 1000)
    assert (run.status, Path("net").exists()) == (2, False)
    assert "over the limit" in run.err


def test_the_figures_of_a_square_that_is_a_tenth_too_large_and_shifted(snl):
    rows = (
        "1,2.1,1.1,localized\n2,-0.1,1.1,localized\n3,-0.1,-1.1,localized\n4,2.1,-1.1,localized\n"
    )
    result = "id,x,y,status\nA,9,9,anchor\n5,50,50,ambiguous\n" + rows
    run = snl("evaluate", "result.csv", "truth.csv", result=result, truth=TRUTH)
    expected = {"scored": 4, "RMSE": 1.02**0.5, "aligned RMSE": 0.02**0.5, "ANE": 0.1}
    assert figures(run) == pytest.approx({**expected, "largest error": 1.22**0.5}, rel=1e-5)
    assert "not scored: 1 anchor, 1 ambiguous" in run.err


def test_a_moving_truth_is_interpolated_and_a_clock_difference_is_pointed_out(snl):
    files = {
        "result": "stamp,id,x,y,status\n100,N,0,1,localized\n101,N,5,1,localized\n109,N,0,0,\n",
        "truth": "id,x,y,stamp\nN,10,0,2\nN,0,0,0\n",
    }
    assert "--shift 100.000" in snl("evaluate", "result.csv", "truth.csv", **files).err
    assert figures(snl("evaluate", "result.csv", "truth.csv", "--shift", 100))["RMSE"] == 1


def test_degrees_are_compared_in_metres(snl):
    files = {"result": "id,x,y,lat,lon\nN,5,5,0.00001,8\n", "truth": "id,lat,lon\nN,0,8\n"}
    score = figures(snl("evaluate", "result.csv", "truth.csv", **files))
    assert score["RMSE"] == pytest.approx(1.10574, abs=1e-4)


def test_files_with_no_id_in_common(snl):
    run = snl("evaluate", "result.csv", "truth.csv", result="id,x,y\nn1,0,0\n", truth=TRUTH)
    assert run.status == 2
    assert "no id is in both files" in run.err
