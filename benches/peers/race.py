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


def quickest(solver: Solver, work: Workload, tol: float, repeats: int) -> float:
    def once() -> float:
        # BLAS threads spin for a while after a call, and would take a core from whoever runs next.
        time.sleep(0.2)
        return solver(work, tol)[1]

    return min(once() for _ in range(repeats))


def race_peer(solver: Solver, work: Workload, best: Array, limit: float) -> tuple[float, bool, Array]:
    """Its seconds, whether it arrived, and the best objective known afterwards."""
    seconds = 0.0
    for power in range(1, 13):
        x, seconds = solver(work, 10.0**-power)
        objective = np.asarray(work.objective(x))
        best = np.minimum(best, objective)
        if np.all(objective <= best * (1 + ACCURACY)):
            return min(seconds, quickest(solver, work, 10.0**-power, 4 if seconds < 0.5 else 1)), True, best
        if seconds > limit and power > 1:
            break
    return seconds, False, best


def race(name: str, seed: int) -> str:
    target, solvers = RACES[name]
    work = getattr(workloads, name)(np.random.default_rng(seed))
    ours, *peers = solvers
    best = own = np.asarray(work.objective(solvers[ours](work, ACCURACY)[0]))
    seconds = quickest(solvers[ours], work, ACCURACY, 5)
    fastest, times = np.inf, []
    for peer in peers:
        peer_seconds, arrived, best = race_peer(solvers[peer], work, best, HOPELESS * fastest)
        fastest = min(fastest, peer_seconds) if arrived else fastest
        times.append((peer_seconds, f"{peer} {'' if arrived else 'over '}{peer_seconds:.3g} s"))
    if np.any(own > best * (1 + ACCURACY)):
        sys.exit(f"{name}: splitfit's objective is not within {ACCURACY} of the best known")
    lead = (fastest if fastest < np.inf else min(times)[0]) / seconds
    listed = ", ".join(text for _, text in sorted(times))
    return f"| {name.replace('_', ' ')} | {seconds:.3g} s | {listed} | {lead:.1f}x | {target}x |"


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
