"""The hardware bundle, unpacked and run as on a machine with a GPU. `scripts/bundle` must have made it."""

import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

ARCHIVE = Path(__file__).parents[1] / "target" / "splitfit-hardware.tar.xz"


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundle")
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(folder, filter="data")
    return folder / "splitfit-hardware"


def run(bundle, folder, *options):
    """With no Rust on the path. Returns the exit code, the steps by name, and the summary."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
    ran = subprocess.run(
        [bundle / "run", *options], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert (folder / "results" / "summary.txt").read_text() == ran.stdout, ran.stderr
    results = json.loads((folder / "results" / "results.json").read_text())
    return ran.returncode, {step["name"]: step for step in results["steps"]}, ran.stdout


def test_the_whole_run_passes_at_a_small_size(bundle, tmp_path):
    options = ["--size", "0.0003", "--peers", "numpy", "--peak", "100", "2", "--seconds", "3000"]
    code, steps, summary = run(bundle, tmp_path, *options)
    assert code == 0, summary
    assert [step["part"] for step in steps.values()] == 2 * ["answers"] + 2 * ["tests"] + ["kernels"] + 11 * [
        "fits"
    ]
    assert all(fit["device_iterations"] > 0 for fit in steps["real tables"]["fits"].values())
    assert steps["the engines"]["passed"] > 50

    bench = steps["rates and fixed costs"]["bench"]
    rates = {rate["kernel"]: rate for rate in bench["kernels"] if rate["backend"] != "cpu"}
    sweep, gram = rates["sweep"], rates["gram (bound by arithmetic)"]
    assert sweep["timestamps"] and sweep["share_of_peak"] == sweep["gigabytes_per_second"] / 100
    assert gram["share_of_peak_flops"] == gram["teraflops"] / 2
    assert {"a dispatch", "a readback", "opening a device"} <= {cost["name"] for cost in bench["latencies"]}

    for step in list(steps.values())[-11:]:
        assert [timing["status"] for timing in step["bench"]["timings"]] == ["optimal", "optimal"]
    for step in list(steps.values())[-11:-6]:
        # From both sides: a peer far below our certified objective would be solving another problem.
        assert abs(step["peers"]["numpy"]["error"]) < 2e-6, step["name"]


def test_it_goes_on_after_a_hang_a_crash_and_a_missing_peer(bundle, tmp_path):
    broken = tmp_path / "broken"
    subprocess.run(["cp", "-al", bundle, broken], check=True)
    for program, script in [("library-tests", "sleep 1000"), ("suite-tests", "kill -SEGV $$")]:
        (broken / "bin" / program).unlink()
        (broken / "bin" / program).write_text(f"#!/bin/sh\n{script}\n")
        (broken / "bin" / program).chmod(0o755)
    (broken / "libraries.py").unlink()
    options = ["tests", "fits", "--size", "0.0001", "--peers", "numpy", "--seconds", "30"]
    code, steps, summary = run(broken, tmp_path, *options)
    assert code == 1 and len(steps) == 13, summary
    assert steps["the engines"]["failure"].startswith("stopped after")
    assert steps["the backends"]["failure"] == "exit code -11"
    assert "numpy: exit code 1" in steps["large-huber"]["failure"]
    assert steps["large-huber"]["bench"]["timings"][1]["agrees"]
