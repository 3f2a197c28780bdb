"""The kernels against the card's peak, and whole fits against the CPU backend and the same fits by hand."""

from __future__ import annotations

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from machine import BUNDLE, Machine, figure, require_no_failures
from session import Failure, Session, Step

# At size 1 the kernels read 2 GB, far beyond any cache.
KERNEL_SIZE = 4
# So that start-up is timed as on a first run.
NO_SHADER_CACHE = {"__GL_SHADER_DISK_CACHE": "0", "MESA_SHADER_CACHE_DISABLE": "true"}
# The names in `splitfit bench` and in methods.py, with their steps' weights.
FITS = {
    "large-huber": 30,
    "large-lasso": 50,
    "large-pursuit": 30,
    "large-bootstrap": 20,
    "large-tomography": 70,
}
# These have no peers. Those of large-huber show their solves apart from their uploads, for large-resident.
ALONE = {
    "large-resident": 10,
    "large-patches": 20,
    "large-pixels": 25,
    "large-deblurring": 50,
    "large-ct": 45,
    "large-mri": 30,
}
# The most seconds in which a peer has to arrive.
PATIENCE = 8


def _percent(share: float | None) -> str:
    return figure(None if share is None else 100 * share, "%")


def kernels(machine: Machine, session: Session, record: dict[str, Any]) -> None:
    bench = record["bench"] = machine.bench(session, "kernels", KERNEL_SIZE * machine.size, **NO_SHADER_CACHE)
    rows = [["kernel", "GB/s", "of streaming", "of peak", "TFLOP/s", "of peak", "clock"]]
    for rate in bench["kernels"]:
        if rate["backend"] == "cpu":
            continue
        if machine.peak and not rate["share_is_of_host"]:
            rate["share_of_peak"] = rate["gigabytes_per_second"] / machine.peak.gigabytes_per_second
        if machine.peak and rate["teraflops"]:
            rate["share_of_peak_flops"] = rate["teraflops"] / machine.peak.teraflops
        rows.append(
            [
                rate["kernel"],
                figure(rate["gigabytes_per_second"]),
                _percent(rate["share"]) + " (host)" * rate["share_is_of_host"],
                _percent(rate.get("share_of_peak")),
                figure(rate["teraflops"]),
                _percent(rate.get("share_of_peak_flops")),
                "device" if rate["timestamps"] else "host",
            ]
        )
    session.table(rows)
    session.say(f"  The host streams {figure(bench['kernels'][0]['gigabytes_per_second'])} GB/s.")
    if machine.peak is None:
        session.say("  This adapter's peak is not known; give it with --peak.")
    rows = [["fixed cost", "ms", "clock"]]
    for cost in bench["latencies"]:
        rows.append([cost["name"], figure(1e3 * cost["seconds"]), "device" if cost["timestamps"] else "host"])
    session.table(rows)
    require_no_failures(bench)


def _by_hand(session: Session, peer: str, folder: Path, best: float, peers: int) -> Any:
    patience = min(PATIENCE, session.seconds_left / (3 * peers))
    options = ["--best", repr(best), "--patience", patience]
    return session.call(
        sys.executable, "-B", BUNDLE / "by_hand.py", peer, folder.name, folder, *options
    ).json()


def _our_row(timing: Any) -> list[str]:
    stages = ["prepare", "upload", "gram", "iterate", "polish", "certify"]
    spent = ", ".join(
        f"{stage} {figure(timing[stage])}" for stage in stages if timing[stage] > timing["seconds"] / 20
    )
    times = [figure(timing[key]) for key in ["seconds", "first_seconds"]]
    return [f"splitfit, {timing['backend']}", *times, timing["status"], spent]


def _peer_row(peer: str, found: Any) -> list[str]:
    status = "arrived" if found["arrived"] else f"still {found['error']:.0e} off"
    uploads = f"upload {figure(found['staged_upload'])} staged or {figure(found['plain_upload'])} plain"
    return [
        f"{peer} by hand",
        figure(found["seconds"]),
        "",
        status,
        f"{uploads}, solve {figure(found['solve'])}",
    ]


def fit(machine: Machine, name: str, session: Session, record: dict[str, Any]) -> None:
    libraries = [] if name in ALONE else machine.peers
    with tempfile.TemporaryDirectory() as scratch:
        saving = ["--save-data", scratch] if libraries else []
        bench = record["bench"] = machine.bench(session, name, machine.size, *saving)
        session.save()
        ours = bench["timings"]
        session.say("  {} x {}".format(*ours[0]["shape"]))
        rows = [["solver", "seconds", "first run", "status", "of which"], *map(_our_row, ours)]
        best = min(timing["objective"] for timing in ours)
        peers = record["peers"] = {}
        troubles = []
        for k, peer in enumerate(libraries):
            try:
                peers[peer] = _by_hand(session, peer, Path(scratch) / name, best, len(libraries) - k)
                rows.append(_peer_row(peer, peers[peer]))
            except Failure as failure:
                troubles.append(f"{peer}: {failure}")
    session.table(rows)
    require_no_failures(bench)
    troubles += [
        f"{timing['backend']} ended {timing['status']}"
        for timing in ours[1:]
        if timing["status"] != "optimal"
    ]
    if troubles:
        raise Failure("; ".join(troubles))


def steps(machine: Machine) -> list[Step]:
    weights = FITS | ALONE
    fits = [Step("fits", name, weight, partial(fit, machine, name)) for name, weight in weights.items()]
    return [Step("kernels", "rates and fixed costs", 25, partial(kernels, machine)), *fits]
