"""Runs adelie, which needs an environment of its own, for solvers.py: adelie_path.py path INPUT OUTPUT"""

import os
import sys
import time
from typing import Any

import adelie
import numpy as np

head, rest = np.split(np.fromfile(sys.argv[2]), [4])
m, n, count = head[:3].astype(int)
lambdas, b, entries = np.split(rest, [count, count + m])
a = entries.reshape((m, n), order="F")


def solve(columns: int) -> Any:
    options = {"intercept": False, "early_exit": False, "progress_bar": False, "n_threads": os.cpu_count()}
    return adelie.grpnet(
        a[:, :columns], adelie.glm.gaussian(b), lmda_path=lambdas / m, tol=head[3] ** 2, **options
    )


solve(5)
start = time.perf_counter()
state = solve(n)
np.append(time.perf_counter() - start, state.betas.toarray().ravel()).tofile(sys.argv[3])
