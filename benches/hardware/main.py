"""Checks and times splitfit on this machine's GPU, within eight minutes.

It writes results.json, summary.txt and log.txt as it goes. The exit code is 1 if any step failed.
"""

from __future__ import annotations

import argparse
import importlib.util
import os
import platform
import signal
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import checks
import timings
from machine import BUNDLE, PEAKS, SPLITFIT, Machine, Peak, environment
from session import Failure, Session

PARTS = ["answers", "tests", "kernels", "fits"]
PEERS = ["cupy", "torch", "numpy"]
# This leaves some of the eight minutes for ending a step that hangs.
SECONDS = 465
SECONDS_TO_FIND = 20
SOFTWARE_SIZE = 0.001


def peers(text: str) -> list[str]:
    names = [] if text == "none" else text.split(",")
    if not set(names) <= set(PEERS):
        raise argparse.ArgumentTypeError(f"the peers are {', '.join(PEERS)}")
    return names


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="run", description=__doc__)
    choices = [*PARTS, *timings.FITS, *timings.ALONE]
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(choices)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    parser.add_argument("--device", type=int, default=0, help="an index from `bin/splitfit devices`")
    parser.add_argument("--size", type=float, help=f"(default: 1, or {SOFTWARE_SIZE} on a software adapter)")
    parser.add_argument("--peers", type=peers, help="such as cupy,torch; or none (default: those installed)")
    parser.add_argument("--peak", nargs=2, type=float, metavar=("GB/S", "TFLOP/S"), help="the card's own")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the time for all steps together")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in choices]:
        parser.error(f"there is no part {unknown[0]!r}; there are: {', '.join(choices)}")
    numbers = [options.seconds, options.size, *(options.peak or [])]
    if not all(number is None or 0 < number < 1e9 for number in numbers):
        parser.error("--seconds, --size and --peak must be positive")
    return options


def find_adapter(session: Session, index: int) -> Any:
    """Without one, every step still runs, and says what it makes of that."""
    session.step_end = min(session.end, time.monotonic() + SECONDS_TO_FIND)
    try:
        adapters = session.call(SPLITFIT, "devices", "--json").json()
    except (Failure, OSError) as failure:
        session.say(f"The adapters cannot be listed: {failure}")
        adapters = []
    return adapters[index] if 0 <= index < len(adapters) else {"name": "no adapter", "software": True}


def installed_peers(is_software: bool) -> list[str]:
    """NumPy, with SciPy, stands in where there is no GPU."""
    if is_software:
        return ["numpy"] if importlib.util.find_spec("scipy") else []
    return [peer for peer in ["cupy", "torch"] if importlib.util.find_spec(peer)]


def main() -> int:
    options = parse()
    # So that the program under way is ended too, and its data removed.
    for ending in [signal.SIGTERM, signal.SIGHUP]:
        if signal.getsignal(ending) != signal.SIG_IGN:
            signal.signal(ending, lambda number, _: sys.exit(128 + number))
    session = Session(options.out, options.seconds, environment())
    adapter = find_adapter(session, options.device)
    usual_size = SOFTWARE_SIZE if adapter["software"] else 1
    machine = Machine(
        device=str(options.device),
        is_software=adapter["software"],
        size=usual_size if options.size is None else options.size,
        peak=Peak(*options.peak) if options.peak else PEAKS.get(adapter["name"].partition(" [")[0]),
        peers=installed_peers(adapter["software"]) if options.peers is None else options.peers,
    )
    commit = (BUNDLE / "COMMIT").read_text().strip()
    cores = len(os.sched_getaffinity(0))
    session.results.update(
        asdict(machine), commit=commit, adapter=adapter, cores=cores, system=platform.platform()
    )
    session.say(f"splitfit {commit} on {adapter['name']}, with {cores} cores, at size {machine.size}")
    session.say(f"Peers: {', '.join(machine.peers) or 'none'}")
    if adapter["software"]:
        session.say("This is no hardware GPU, so its times say nothing about one.")

    wanted = set(options.parts or PARTS)
    steps = [
        step for step in checks.steps(machine) + timings.steps(machine) if wanted & {step.part, step.name}
    ]
    failed = session.run(steps)
    seconds = time.monotonic() - session.start
    session.say(f"\n{len(steps) - len(failed)} of {len(steps)} steps passed, in {seconds:.0f} s.")
    if failed:
        session.say(f"Failed: {'; '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except OSError as error:
        sys.exit(f"error: {error}")
