"""CuPy, PyTorch and NumPy, behind the few calls in which they differ."""

import importlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

# An array of whichever library it is.
Array = Any

# Entries in each of the two page-locked buffers of an upload.
STAGED = 16 << 20


@dataclass(frozen=True)
class Library:
    # For the functions that all three name alike.
    xp: Any
    # The library's own call.
    upload: Callable[[Array], Array]
    # The same through page-locked buffers that all cores fill, which is quicker for a large array.
    upload_staged: Callable[[Array], Array]
    download: Callable[[Array], Array]
    # From compressed rows on the device: values, columns, offsets and shape.
    sparse: Callable[[Array, Array, Array, tuple[int, int]], Array]
    # A sparse matrix's transpose, in compressed rows of its own.
    transposed: Callable[[Array], Array]
    uniform: Callable[[tuple[int, int]], Array]
    seed: Callable[[int], object]
    synchronize: Callable[[], object]


def _stage(
    source: Array, buffers: list[Array], send: Callable[[int, int, int], None], wait: Callable[[], object]
) -> None:
    """Fills one buffer while the other is copied. `send` takes the buffer's number, a start and a length."""
    flat = source.reshape(-1)
    threads = os.cpu_count() or 1
    with ThreadPoolExecutor(threads) as pool:
        for turn, start in enumerate(range(0, len(flat), STAGED)):
            chunk = flat[start : start + STAGED]
            buffer = buffers[turn % 2][: len(chunk)]
            list(pool.map(np.copyto, np.array_split(buffer, threads), np.array_split(chunk, threads)))
            wait()
            send(turn % 2, start, len(chunk))
    wait()


def cupy() -> Library:
    cp = importlib.import_module("cupy")
    cupyx = importlib.import_module("cupyx")
    sparse = importlib.import_module("cupyx.scipy.sparse")
    stream = cp.cuda.get_current_stream()

    def upload_staged(source: Array) -> Array:
        out = cp.empty(source.size, source.dtype)
        buffers = [cupyx.empty_pinned(STAGED, source.dtype) for _ in range(2)]

        def send(number: int, start: int, length: int) -> None:
            out[start : start + length].set(buffers[number][:length], stream)

        _stage(source, buffers, send, stream.synchronize)
        return out.reshape(source.shape)

    return Library(
        xp=cp,
        upload=cp.asarray,
        upload_staged=upload_staged,
        download=cp.asnumpy,
        sparse=lambda values, columns, offsets, shape: sparse.csr_matrix((values, columns, offsets), shape),
        transposed=lambda matrix: matrix.T.tocsr(),
        uniform=lambda shape: cp.random.random(shape, dtype=cp.float32),
        seed=cp.random.seed,
        synchronize=stream.synchronize,
    )


def torch() -> Library:
    xp = importlib.import_module("torch")
    xp.set_default_device("cuda")

    def upload_staged(source: Array) -> Array:
        dtype = xp.from_numpy(source).dtype
        out = xp.empty(source.size, dtype=dtype)
        buffers = [xp.empty(STAGED, dtype=dtype, device="cpu", pin_memory=True) for _ in range(2)]

        def send(number: int, start: int, length: int) -> None:
            out[start : start + length].copy_(buffers[number][:length], non_blocking=True)

        _stage(source, [buffer.numpy() for buffer in buffers], send, xp.cuda.synchronize)
        return out.reshape(source.shape)

    return Library(
        xp=xp,
        upload=lambda array: xp.from_numpy(array).cuda(),
        upload_staged=upload_staged,
        download=lambda array: array.cpu().numpy(),
        sparse=lambda values, columns, offsets, shape: xp.sparse_csr_tensor(offsets, columns, values, shape),
        transposed=lambda matrix: matrix.t().to_sparse_csr(),
        uniform=xp.rand,
        seed=xp.manual_seed,
        synchronize=xp.cuda.synchronize,
    )


def numpy() -> Library:
    """Stands in for the others where there is no GPU."""
    sparse = importlib.import_module("scipy.sparse")

    def upload_staged(source: Array) -> Array:
        out = np.empty(source.size, source.dtype)
        buffers = [np.empty(STAGED, source.dtype) for _ in range(2)]

        def send(number: int, start: int, length: int) -> None:
            out[start : start + length] = buffers[number][:length]

        _stage(source, buffers, send, lambda: None)
        return out.reshape(source.shape)

    return Library(
        xp=np,
        upload=np.array,
        upload_staged=upload_staged,
        download=np.asarray,
        sparse=lambda values, columns, offsets, shape: sparse.csr_array((values, columns, offsets), shape),
        transposed=lambda matrix: matrix.T.tocsr(),
        uniform=lambda shape: np.random.random(shape).astype(np.float32),
        seed=np.random.seed,
        synchronize=lambda: None,
    )


LIBRARIES = {"cupy": cupy, "torch": torch, "numpy": numpy}
