"""The card's answers against the CPU's, and the backend's tests."""

from __future__ import annotations

import re
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from machine import BUNDLE, SPLITFIT, Machine, require_no_failures
from session import Failure, Session, Step

DATA = BUNDLE / "data"
# Each of two certified objectives is within this share of the optimum.
TOLERANCE = 1e-8
WORKLOADS = "huber,median,basis-pursuit,fused-lasso,trend,tall-lasso,wide-lasso,sparse-lasso"
# Of those workloads, at size 1.
SIZE = 0.25
SMALLEST_SIZE = 0.001
# By name: the program and its filters.
TESTS = {
    "the engines": ("library-tests", ["backend::", "rows::device::"]),
    "the backends": ("suite-tests", ["backends::"]),
}
# These take a software adapter minutes, and it has them in the project's own tests.
TESTS_ON_HARDWARE = {
    "datasets and targets": ("suite-tests", ["buffers::", "datasets::", "targets::", "--skip", "command::"]),
    "images": ("suite-tests", ["images::", "--skip", "command::"]),
}


def _write(path: Path, rows: list[list[int]]) -> Path:
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def _real_fits(scratch: Path) -> dict[str, list[object]]:
    """Command lines on public tables, by name."""
    flows = [int(line.split(",")[1]) for line in (DATA / "nile.csv").read_text().splitlines()[1:]]
    years = range(len(flows))
    response = _write(scratch / "flows.csv", [[flow] for flow in flows])
    spikes = [[int(i == j) for j in years] for i in years]
    steps = [[int(i >= j) for j in years] for i in years]
    identity = _write(scratch / "identity.csv", spikes)
    dictionary = _write(scratch / "dictionary.csv", [spikes[i] + steps[i] for i in years])
    bends = _write(
        scratch / "bends.csv", [[{0: 1, 1: -2, 2: 1}.get(j - i, 0) for j in years] for i in years[:-2]]
    )
    nile = ["--response", response]
    smoothing = ["--operator", bends, "--lambda", 5000, "--no-intercept"]
    return {
        "Huber, stack loss": ["huber", DATA / "stackloss.csv", "--target", "stack.loss"],
        "Huber, warp breaks": ["huber", DATA / "warpbreaks.csv", "--target", "breaks", "--scale", "joint"],
        "lasso, election study": ["lasso", DATA / "anes96.csv", "--target", "selfLR", "--lambda", 50],
        "generalized lasso, Nile": ["generalized-lasso", identity, *nile, *smoothing],
        "basis pursuit, Nile": ["basis-pursuit", dictionary, *nile],
        "noisy basis pursuit, Nile": ["basis-pursuit", dictionary, *nile, "--sigma", 1200],
    }


def _compare(session: Session, machine: Machine, command: list[object]) -> dict[str, Any]:
    cpu = session.call(SPLITFIT, *command, "--json", "--backend", "cpu").json()
    gpu = session.call(SPLITFIT, *command, "--json", "--backend", "gpu", "--device", machine.device).json()
    difference = abs(gpu["objective"] / cpu["objective"] - 1)
    iterations = gpu["work"]["device_iterations"]
    return {
        "status": gpu["status"],
        "objective": gpu["objective"],
        "cpu_objective": cpu["objective"],
        "device_iterations": iterations,
        "agrees": gpu["status"] == cpu["status"] == "optimal" and difference <= TOLERANCE and iterations > 0,
    }


def real_tables(machine: Machine, session: Session, record: dict[str, Any]) -> None:
    fits = record["fits"] = {}
    rows = [["fit", "status", "objective", "on the CPU", "iterations", "answer"]]
    with tempfile.TemporaryDirectory() as scratch:
        for name, command in _real_fits(Path(scratch)).items():
            try:
                fit = _compare(session, machine, command)
            except Failure as failure:
                fits[name] = {"agrees": False, "failure": str(failure)}
                session.say(f"  {name}: {failure}")
                continue
            fits[name] = fit
            objectives = [f"{fit[key]:.10g}" for key in ["objective", "cpu_objective"]]
            answer = "agrees" if fit["agrees"] else "DIFFERS"
            rows.append([name, fit["status"], *objectives, str(fit["device_iterations"]), answer])
    session.table(rows)
    if wrong := [name for name, fit in fits.items() if not fit["agrees"]]:
        raise Failure("; ".join(wrong))


def generated(machine: Machine, session: Session, record: dict[str, Any]) -> None:
    """These compare the first iterations too, where no polish can hide a fault."""
    bench = record["bench"] = machine.bench(session, WORKLOADS, max(SIZE * machine.size, SMALLEST_SIZE))
    agreed = [timing["workload"] for timing in bench["timings"] if timing["agrees"]]
    session.say(f"  agrees with the CPU on: {', '.join(agreed) or 'none'}")
    require_no_failures(bench)


def tests(
    machine: Machine, program: str, prefixes: list[str], session: Session, record: dict[str, Any]
) -> None:
    ran = session.call(BUNDLE / "bin" / program, *prefixes, SPLITFIT_TEST_DEVICE=machine.device)
    record["passed"] = len(re.findall(r"^test \S+ \.\.\. ok$", ran.out, re.MULTILINE))
    record["failed"] = re.findall(r"^test (\S+) \.\.\. FAILED$", ran.out, re.MULTILINE)
    session.say(f"  {record['passed']} passed, {len(record['failed'])} failed")
    if ran.code != 0 or record["passed"] == 0:
        raise Failure(", ".join(record["failed"]) or f"exit code {ran.code}")


def steps(machine: Machine) -> list[Step]:
    suites = TESTS if machine.is_software else TESTS | TESTS_ON_HARDWARE
    return [
        Step("answers", "real tables", 10, partial(real_tables, machine)),
        Step("answers", "generated problems", 15, partial(generated, machine)),
        *(Step("tests", name, 20, partial(tests, machine, *suite)) for name, suite in suites.items()),
    ]
