"""Races splitfit's CPU backend against its peers, and prints the table in docs/benchmarks.md.

The measure is seconds to an objective within 1e-6 of the best known. splitfit runs at a tolerance of 1e-6,
certificate included. Each peer gets the loosest power of ten at which it arrives, and a warm-up.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import workloads
from solvers import RACES, Solver
from workloads import Array, Workload

ACCURACY = 1e-6
# A peer is not tried at tighter tolerances once it takes this many times as long as the fastest other one.
HOPELESS = 2.5
# Each solver is timed this many times, or until it has used this many seconds.
TURNS = 7
TURN_SECONDS = 10


def loosest(solver: Solver, work: Workload, best: Array, limit: float) -> tuple[float | None, float, Array]:
    """The tolerance at which it arrives, if any; its last seconds; and the best objective now known."""
    seconds = 0.0
    for power in range(1, 13):
        x, seconds = solver(work, 10.0**-power)
        objective = np.asarray(work.objective(x))
        best = np.minimum(best, objective)
        if np.all(objective <= best * (1 + ACCURACY)):
            return 10.0**-power, seconds, best
        if seconds > limit and power > 1:
            break
    return None, seconds, best


def quickest(entrants: dict[str, tuple[Solver, float]], work: Workload) -> dict[str, float]:
    """Times the solvers in turns, so that a busy spell on the machine slows them all."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(TURNS):
        for name, (solver, tol) in entrants.items():
            if sum(times[name]) < TURN_SECONDS:
                # BLAS threads spin for a while after a call, and would take a core from whoever runs next.
                time.sleep(0.2)
                times[name].append(solver(work, tol)[1])
    return {name: min(seconds) for name, seconds in times.items()}


def race(name: str, seed: int) -> str:
    target, solvers = RACES[name]
    work = getattr(workloads, name)(np.random.default_rng(seed))
    ours, *peers = solvers
    best = own = np.asarray(work.objective(solvers[ours](work, ACCURACY)[0]))
    fastest, entrants, given_up = np.inf, {ours: (solvers[ours], ACCURACY)}, {}
    for peer in peers:
        tol, seconds, best = loosest(solvers[peer], work, best, HOPELESS * fastest)
        if tol is None:
            given_up[peer] = seconds
        else:
            fastest, entrants[peer] = min(fastest, seconds), (solvers[peer], tol)
    if np.any(own > best * (1 + ACCURACY)):
        sys.exit(f"{name}: splitfit's objective is not within {ACCURACY} of the best known")
    arrived = quickest(entrants, work)
    seconds = arrived.pop(ours)
    lead = min((arrived or given_up).values()) / seconds
    listed = ", ".join(
        f"{peer} {'over ' if peer in given_up else ''}{peer_seconds:.3g} s"
        for peer, peer_seconds in sorted((arrived | given_up).items(), key=lambda entry: entry[1])
    )
    return f"| {name.replace('_', ' ')} | {seconds:.3g} s | {listed} | {lead:.2f}x | {target}x |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=f"any of: {', '.join(RACES)}")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.names) - set(RACES):
        parser.error(f"there is no workload {unknown.pop()}")
    warnings.simplefilter("ignore")
    print("| workload | splitfit | peers | lead | target |\n|---|---|---|---|---|", flush=True)
    for name in options.names or RACES:
        print(race(name, options.seed), flush=True)


if __name__ == "__main__":
    main()
