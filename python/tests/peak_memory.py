"""Fits a lasso to a matrix in one form, and prints how far that raised the process's peak of resident memory,
as a share of the matrix's values. Unlike tracemalloc, this sees Rust's allocations. It needs Linux."""

import re
import sys
from pathlib import Path

import numpy as np
import scipy.sparse
import splitfit

ROWS, COLUMNS = 50_000, 200


def status_bytes(key):
    return 1024 * int(re.search(rf"{key}:\s*(\d+) kB", Path("/proc/self/status").read_text())[1])


def mapped(a, folder):
    np.save(folder / "a.npy", a)
    return np.load(folder / "a.npy", mmap_mode="r")


def unsorted(a, _):
    """The same matrix, with each row's entries backwards. The library has to copy this one."""
    sparse = scipy.sparse.csr_array(a[:, ::-1])
    return scipy.sparse.csr_array((sparse.data, a.shape[1] - 1 - sparse.indices, sparse.indptr), a.shape)


FORMS = {
    "float32": lambda a, _: a.astype(np.float32),
    "fortran": lambda a, _: np.asfortranarray(a),
    "mapped": mapped,
    "csr": lambda a, _: scipy.sparse.csr_array(a),
    "csc": lambda a, _: scipy.sparse.csc_matrix(a, dtype=np.float32),
    "unsorted": unsorted,
}


def main(form, folder):
    a = np.random.default_rng(0).standard_normal((ROWS, COLUMNS))
    b, data = a[:, :3].sum(axis=1), FORMS[form](a, Path(folder))
    # The threads start, and the pages of the code and of a mapped file come in, before the measurement.
    splitfit.Lasso(0.1, backend="cpu").fit(a[:1000], b[:1000])
    if not scipy.sparse.issparse(data):  # SciPy's sum may sort the indices in place
        data.sum()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status_bytes("VmRSS")
    splitfit.Lasso(0.1, backend="cpu").fit(data, b)
    print((status_bytes("VmHWM") - before) / (a.size * data.dtype.itemsize))


if __name__ == "__main__":
    main(*sys.argv[1:])
