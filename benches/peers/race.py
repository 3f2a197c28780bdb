"""Races the CPU backend against its peers: seconds to within 1e-6 of the best objective that anyone finds.

splitfit runs at --tol 1e-6, must end optimal, and is charged the seconds that it reports, which leave out
reading files. Each peer gets a warm-up and the loosest tolerance that arrives. A missed target gives exit
code 1.
"""

import argparse
import contextlib
import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from chart import chart
from command import TOLERANCE
from data import Array
from peers import LIMIT, Peer
from workloads import TARGETS, Sizes, Workload

Run = tuple[float, Array]
TOLERANCES = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10]
LONG = 5
"""Seconds beyond which a run is not repeated."""


def values(workload: Workload, x: Any) -> Array:
    return np.atleast_1d(workload.objective(x if "--path" in workload.job.words else np.ravel(x)))


def arrives(found: Array, best: Array) -> bool:
    return bool(np.all(found <= best * (1 + TOLERANCE)))


def sweep(workload: Workload, peer: Peer, best: Array, to_beat: float, pipe: Connection) -> None:
    """Sends a run for each tolerance, until one arrives or takes longer than another peer needed."""
    warnings.simplefilter("ignore")

    def once(tol: float) -> Run:
        start = time.perf_counter()
        found = peer(tol)
        x, seconds = found if isinstance(found, tuple) else (found, time.perf_counter() - start)
        pipe.send(run := (seconds, values(workload, x)))
        return run

    once(TOLERANCES[0])
    for tol in TOLERANCES:
        seconds, found = once(tol)
        if arrives(found, best):
            for _ in range(2 * (seconds < min(LONG, 2 * to_beat))):
                once(tol)
            return
        if seconds > 2 * to_beat:
            return


def peer_runs(workload: Workload, peer: Peer, best: Array, to_beat: float) -> list[Run]:
    ours, theirs = multiprocessing.Pipe(duplex=False)
    worker = multiprocessing.get_context("fork").Process(
        target=sweep, args=(workload, peer, best, to_beat, theirs)
    )
    worker.start()
    worker.join(LIMIT)
    worker.kill()
    runs = []
    while ours.poll():
        runs.append(ours.recv())
    if not runs and worker.exitcode == 1:
        sys.exit("a peer did not run")
    return runs


def solve(command: list[str], output: Path) -> int:
    """Returns about the peak of resident memory in bytes, which only Linux tells."""
    peak = 0
    with output.open("w") as file, subprocess.Popen(command, stdout=file) as child:
        while child.poll() is None:
            with contextlib.suppress(OSError, IndexError):
                peak = 1024 * int(Path(f"/proc/{child.pid}/status").read_text().split("VmHWM:")[1].split()[0])
            time.sleep(0.02)
    if child.returncode:
        sys.exit(f"{command[1]}: no certified fit")
    return peak


def our_runs(workload: Workload, binary: Path, intercept: bool) -> tuple[list[Run], str]:
    """Also returns the last run's peak memory and plan."""
    runs: list[Run] = []
    with tempfile.TemporaryDirectory() as folder:
        command, output = [str(binary.resolve()), *workload.job.save(Path(folder))], Path(folder, "fit.json")
        command += [] if intercept or workload.job.a is None else ["--no-intercept"]
        command += ["--tol", str(TOLERANCE), "--backend", "cpu", "--json"]
        while len(runs) < 5 and sum(seconds for seconds, _ in runs) < LONG:
            peak = solve(command, output)
            fit = json.loads(output.read_text())
            x = (
                [point["coefficients"] for point in fit["path"]]
                if "--path" in command
                else fit["coefficients"]
            )
            runs.append((fit["seconds"], values(workload, np.array(x))))
    return runs, f"{peak / 1e6:.0f} MB, {fit['plan']}"


def quickest(runs: list[Run], best: Array) -> float:
    return min((seconds for seconds, found in runs if arrives(found, best)), default=np.inf)


def race(workload: Workload, ours: list[Run]) -> tuple[float, str]:
    """The lead, and the peers' times."""
    runs, known, to_beat = {}, ours[0][1], np.inf
    for name, peer in workload.peers().items():
        runs[name] = peer_runs(workload, peer, known, to_beat)
        to_beat = min(to_beat, quickest(runs[name], known))
    best = np.min([found for each in [ours, *runs.values()] for _, found in each], axis=0)
    arrived = {name: seconds for name in runs if (seconds := quickest(runs[name], best)) < np.inf}
    # A peer that never arrives is charged its longest run, which understates the lead.
    longest = {name: max((seconds for seconds, _ in runs[name]), default=LIMIT) for name in runs}
    times = [
        f"{name} {'' if name in arrived else 'over '}{t:.3g} s" for name, t in (longest | arrived).items()
    ]
    return min((arrived or longest).values()) / quickest(ours, best), ", ".join(times)


def main() -> bool:
    named = {make.__name__: make for make in TARGETS}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path)
    parser.add_argument("workloads", nargs="*", default=list(named))
    parser.add_argument("--seeds", default="0", help="such as 0,1; any but 0 also jitters the sizes")
    parser.add_argument("--size", type=float, default=1, help="multiplies the size of the data")
    parser.add_argument("--alone", action="store_true", help="run no peers")
    parser.add_argument(
        "--intercept", action="store_true", help="fit one; the peers do not, so it implies --alone"
    )
    parser.add_argument("--chart", type=Path, help="an SVG file to draw the leads in")
    options = parser.parse_intermixed_args()
    leads: dict[str, list[float]] = {}
    for seed in map(int, options.seeds.split(",")):
        for name in options.workloads:
            rng = np.random.default_rng(seed)
            workload = named[name](rng, Sizes(rng, seed != 0, options.size))
            ours, how = our_runs(workload, options.binary, options.intercept)
            line = f"{name}, seed {seed}: splitfit {min(seconds for seconds, _ in ours):.3g} s ({how})"
            if not (options.alone or options.intercept):
                lead, times = race(workload, ours)
                leads.setdefault(name, []).append(lead)
                line += f" | {times} | lead {lead:.2f}x, target {TARGETS[named[name]]}x"
            print(line, flush=True)
    if leads:
        print(f"geometric mean: {np.exp(np.log(list(leads.values())).mean()):.2f}x")
    if leads and options.chart:
        options.chart.write_text(chart(leads))
    return any(min(found) < TARGETS[named[name]] for name, found in leads.items())


if __name__ == "__main__":
    sys.exit(main())
