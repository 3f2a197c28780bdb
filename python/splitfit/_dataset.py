"""A matrix that is kept for many fits."""

import os
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._runtime import Backend, Controls, Devices, running
from ._solve import MatrixLike, Vector, matrix


class Dataset:
    """A copy of X that stays where fits run. Any estimator or function takes it in place of X.

    X stays on the GPU if that has room, and fits then survey, iterate and certify there. Their
    `work_` has the counts, and their `notes_` say if the host had to take over. A fit goes where the dataset
    was asked to be, unless it names a `backend` or a `device` of its own.
    """

    ndim = 2

    def __init__(
        self,
        X: MatrixLike,
        *,
        backend: Backend = "auto",
        device: Devices = None,
        device_memory: int | None = None,
    ) -> None:
        a = matrix(X, input_name="X")
        with running(1.0, backend=backend, device=device, device_memory=device_memory) as place:
            self._own = _core.Held(a, place)
        self.shape: tuple[int, int] = a.shape
        self.dtype = a.dtype
        self._process = os.getpid()
        self._controls: Controls = {"backend": backend, "device": device, "device_memory": device_memory}
        # Its columns and their names, with no rows.
        self._heading = X.head(0) if hasattr(X, "head") else np.empty((0, a.shape[1]))

    @property
    def device(self) -> str | None:
        """The GPUs that hold it, or None if the host does."""
        return self._own.device

    @property
    def _held(self) -> _core.Held:
        self._require_own_process()
        return self._own

    def _require_own_process(self) -> None:
        if self.device is not None and self._process != os.getpid():
            raise RuntimeError("a Dataset on a GPU does not survive a fork; make one in each process")

    def _placed(self, controls: Controls) -> Controls:
        """Where a fit with these controls runs."""
        self._require_own_process()
        own = self._controls.copy()
        if controls.get("backend", "auto") != "auto" or controls.get("device") is not None:
            return controls
        own["device_memory"] = controls.get("device_memory") or own["device_memory"]
        return controls | own

    def _notes(self) -> list[str]:
        if self.device is None and (
            self._controls["backend"] == "gpu" or self._controls["device"] is not None
        ):
            return ["The dataset is on the host, since the GPU has no room, so each fit sends it."]
        return []

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, x: ArrayLike) -> Vector:
        """The product with a vector, or with each column of a matrix."""
        values = np.asarray(x, dtype=np.float64)
        if values.ndim not in (1, 2):
            raise ValueError(
                f"a Dataset multiplies a vector or a matrix, but this has the shape {values.shape}"
            )
        if values.ndim == 1:
            return self._held.multiply(np.ascontiguousarray(values))
        return np.column_stack([self @ column for column in values.T])

    def __array__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("a Dataset does not hand out its entries, so only splitfit's own fits can take it")

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Dataset cannot be pickled or copied; make one in each process")

    def __repr__(self) -> str:
        return f"Dataset({self.shape[0]} x {self.shape[1]}, {self.dtype}, on {self.device or 'the host'})"


def design(X: MatrixLike) -> MatrixLike:
    """A dataset as it is, and anything else checked."""
    return X if isinstance(X, Dataset) else matrix(X)


def placed(X: MatrixLike, controls: Controls) -> Controls:
    """Where a fit of X with these controls runs."""
    return X._placed(controls) if isinstance(X, Dataset) else controls
