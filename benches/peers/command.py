"""A job for the splitfit binary, and its data."""

import json
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from data import Array, correlated, sparse_vector

TAUS = [k / 20 for k in range(1, 20)]
TOLERANCE = 1e-6


@dataclass
class Job:
    """`words` are the command and its options, and `files` the arrays of others. A trend has no `a`."""

    a: Any
    b: Array
    words: str
    files: dict[str, Any] = field(default_factory=dict)

    def save(self, folder: Path) -> list[str]:
        """Writes the arrays, and returns the arguments that solve the job."""
        arguments = self.words.split()
        data = {"": self.b} if self.a is None else {"": self.a, "response": self.b}
        for name, array in (data | self.files).items():
            sparse = scipy.sparse.issparse(array)
            path = folder / f"{name or 'a'}.{'npz' if sparse else 'npy'}"
            scipy.sparse.save_npz(path, array, compressed=False) if sparse else np.save(path, array)
            arguments += [f"--{name}", str(path)] if name else [str(path)]
        return arguments


def regression(rng: np.random.Generator, rows: int, columns: int, nonzeros: int, words: str) -> Job:
    """Correlated columns in row-major f32, and heavy-tailed noise."""
    a = np.ascontiguousarray(correlated(rng, rows, columns, 0.7), np.float32)
    return Job(a, a @ sparse_vector(rng, columns, nonzeros) + rng.standard_t(2, rows), words)


def solve(binary: Path, arguments: list[str], backend: str) -> Any:
    """The JSON of a certified run. Any other ends the benchmark."""
    options = ["--tol", str(TOLERANCE), "--backend", backend, "--json"]
    done = subprocess.run([binary.resolve(), *arguments, *options], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{arguments[0]} on the {backend} backend: exit {done.returncode}. {done.stderr.strip()}")
    return json.loads(done.stdout)
