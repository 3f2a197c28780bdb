"""Times one whole fit by hand, on data that `splitfit bench --save-data` wrote, and prints JSON.

An untimed run finds the step at which the method first comes within the tolerance of our certified
objective. The timed runs stop there, so the peer pays for no stopping rule and no compiling.
"""

import argparse
import json
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from libraries import LIBRARIES, Array, Library
from methods import METHODS, Method, Problem

TOLERANCE = 1e-6
REPEATS = 3


def read(folder: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The problem's description, and its arrays."""
    facts = json.loads((folder / "problem.json").read_text())
    arrays = {name: np.fromfile(folder / name, dtype) for name, dtype in facts["arrays"].items()}
    return facts, arrays


def send(
    library: Library, upload: Callable[[Array], Array], facts: dict[str, Any], arrays: dict[str, Array]
) -> Problem:
    rows, columns = facts["shape"]
    values = upload(arrays["values"])
    b = library.upload(arrays["b"].astype(np.float32))
    if "offsets" not in arrays:
        a = values.reshape(rows, columns)
        return Problem(a, a.T, b, facts["lambda"], facts["draws"])
    # The data is in compressed columns, which are the rows of the transpose.
    indices = upload(arrays["indices"].view(np.int32))
    offsets = library.upload(arrays["offsets"].view(np.int32))
    transposed = library.sparse(values, indices, offsets, (columns, rows))
    return Problem(library.transposed(transposed), transposed, b, facts["lambda"], facts["draws"])


def timed(library: Library, work: Callable[[], Any], patience: float) -> float:
    """The quickest of a few runs."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < patience:
        library.synchronize()
        start = time.perf_counter()
        work()
        library.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def steps_needed(
    library: Library, method: Method, problem: Problem, best: float, patience: float
) -> tuple[int, float]:
    """The steps until the method arrives or patience ends, and its error then."""
    deadline = time.monotonic() + patience
    for count, answer in enumerate(method.steps(library, problem), 1):
        error = method.error(library, problem, answer(), best)
        if error <= TOLERANCE or time.monotonic() > deadline:
            return count, error
    raise AssertionError("no method ends by itself")


def measure(library: Library, method: Method, folder: Path, best: float, patience: float) -> dict[str, Any]:
    facts, arrays = read(folder)
    problem = send(library, library.upload, facts, arrays)
    count, error = steps_needed(library, method, problem, best, patience)

    def solve() -> None:
        answer = next(islice(method.steps(library, problem), count - 1, None))
        library.download(answer())

    solving = timed(library, solve, patience / 4)
    plain = timed(library, lambda: send(library, library.upload, facts, arrays), patience / 4)
    staged = timed(library, lambda: send(library, library.upload_staged, facts, arrays), patience / 4)
    return {
        "seconds": min(plain, staged) + solving,
        "arrived": error <= TOLERANCE,
        "error": error,
        "steps": count,
        "solve": solving,
        "plain_upload": plain,
        "staged_upload": staged,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", choices=LIBRARIES)
    parser.add_argument("workload", choices=METHODS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--best", type=float, required=True, help="the certified objective")
    parser.add_argument("--patience", type=float, default=10, help="seconds in which it has to arrive")
    options = parser.parse_args()
    library = LIBRARIES[options.library]()
    method = METHODS[options.workload]
    print(json.dumps(measure(library, method, options.folder, options.best, options.patience)))


if __name__ == "__main__":
    main()
