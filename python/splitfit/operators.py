"""Linear operators on images, which have no entries: blurs, masks, Fourier samples, beams and wavelets.

Each has ``A @ x``, ``A.T @ y`` and ``A @ B``, and serves as A in `reconstruct` or `basis_pursuit`.
"""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal, TypeAlias, overload

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from . import _core
from ._planes import from_planes, numbers, to_planes
from ._runtime import threads
from ._solve import MatrixLike, Vector, matrix

__all__ = [
    "Convolution",
    "FanBeam",
    "Fourier",
    "Identity",
    "Mask",
    "Matrix",
    "Operator",
    "ParallelBeam",
    "Wavelet",
]

Shape: TypeAlias = int | Sequence[int]


def _count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or not 0 <= int(value) < 2**63:
        raise ValueError(f"{name} is {value!r}, but must be a whole number, at least 0")
    return int(value)


def _shape(shape: Shape) -> list[int]:
    lengths = [shape] if np.ndim(shape) == 0 else list(np.asarray(shape, dtype=object))
    return [_count(length, "a length of the shape") for length in lengths]


def _flags(values: ArrayLike, name: str) -> NDArray[np.bool_]:
    array = np.asarray(values)
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ValueError(f"{name} must hold only True and False")
    return np.ascontiguousarray(array, dtype=bool)


class Operator:
    """What all operators have. Products are in double precision, and a float32 array gives one."""

    # NumPy then leaves `array @ operator` to this class.
    __array_ufunc__ = None

    def __init__(self, own: _core.Map) -> None:
        self._map = own

    @property
    def input_shape(self) -> tuple[int, ...]:
        """That of an image."""
        return tuple(self._map.input_shape)

    @property
    def output_shape(self) -> tuple[int, ...]:
        """That of its product."""
        return tuple(self._map.output_shape)

    @property
    def T(self) -> "Operator":
        """The adjoint, which for a complex operator is the conjugate transpose."""
        return Operator(self._map.adjoint())

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...

    @overload
    def __matmul__(self, other: ArrayLike) -> NDArray[Any]: ...

    def __matmul__(self, other: Any) -> Any:
        if scipy.sparse.issparse(other) or isinstance(other, LinearOperator):
            other = Matrix(other)
        if isinstance(other, Operator):
            return Operator(self._map.after(other._map))
        image = numbers(other, "the image")
        if image.shape not in (self.input_shape, (math.prod(self.input_shape),)):
            raise ValueError(f"the operator takes the shape {self.input_shape}, but was given {image.shape}")
        is_complex = self._map.is_complex or np.iscomplexobj(image)
        product = self._map.apply(to_planes(image, None, is_complex), threads(None))
        result = from_planes(product, self.output_shape, None, is_complex)
        if image.dtype in (np.float32, np.complex64):
            return result.astype(np.complex64 if is_complex else np.float32)
        return result

    def __rmatmul__(self, other: MatrixLike) -> "Operator":
        return Matrix(other) @ self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.input_shape} to {self.output_shape})"


class Identity(Operator):
    """``x``, for an image of this shape."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(_core.Map.identity(_shape(shape)))


class Convolution(Operator):
    """A blur of an image of this shape, in one to three dimensions.

    With ``boundary="periodic"`` it is ``scipy.ndimage.convolve(x, kernel, mode="wrap")``. With ``"valid"``,
    which assumes nothing beyond the edges, it is ``scipy.signal.convolve(x, kernel, "valid")``.
    """

    def __init__(
        self, kernel: ArrayLike, shape: Shape, boundary: Literal["periodic", "valid"] = "periodic"
    ) -> None:
        if boundary not in ("periodic", "valid"):
            raise ValueError(f"boundary is {boundary!r}, but must be 'periodic' or 'valid'")
        taps = numbers(kernel, "the kernel")
        if np.iscomplexobj(taps):
            raise ValueError("the kernel must be real")
        taps = np.ascontiguousarray(taps, dtype=np.float64)
        super().__init__(_core.Map.convolution(taps, _shape(shape), boundary == "periodic"))


class Mask(Operator):
    """``x[known]``, for a boolean array."""

    def __init__(self, known: ArrayLike) -> None:
        super().__init__(_core.Map.mask(_flags(known, "known")))


class Fourier(Operator):
    """``fftn(x, norm="ortho")[sampled]``, for a boolean array. The image and its samples are complex."""

    def __init__(self, sampled: ArrayLike) -> None:
        super().__init__(_core.Map.fourier(_flags(sampled, "sampled")))


def _beam(
    shape: Shape, angles: ArrayLike, detectors: int, fan: tuple[float, float, float] | None
) -> _core.Map:
    sides = _shape(shape)
    if len(sides) != 2:
        raise ValueError(f"shape is {shape!r}, but a beam crosses an image of two dimensions")
    radians = np.asarray(angles, dtype=np.float64)
    if radians.ndim != 1:
        raise ValueError(f"angles has the shape {radians.shape}, but must have one dimension")
    return _core.Map.beam((sides[0], sides[1]), radians.tolist(), _count(detectors, "detectors"), fan)


class ParallelBeam(Operator):
    """Joseph's line integrals, of the shape (angles, detectors).

    Angles are in radians, and detectors are one pixel apart about the centre. With u to the right and v
    upwards, ray (θ, t) is ``u·cos θ + v·sin θ = t``.
    """

    def __init__(self, shape: Shape, angles: ArrayLike, detectors: int) -> None:
        super().__init__(_beam(shape, angles, detectors, None))


class FanBeam(Operator):
    """The same from a point source to a flat detector, as in ASTRA's ``fanflat`` geometry.

    Both distances are from the centre of the image. They and the detectors' `spacing` are in pixels.
    """

    def __init__(
        self,
        shape: Shape,
        angles: ArrayLike,
        detectors: int,
        source_distance: float,
        detector_distance: float = 0.0,
        spacing: float = 1.0,
    ) -> None:
        super().__init__(_beam(shape, angles, detectors, (source_distance, detector_distance, spacing)))


class Wavelet(Operator):
    """The coefficients of ``"haar"``, ``"db2"``, ``"db3"`` or ``"db4"``, in one array.

    It is ``pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))[0]``, and is orthogonal if
    ``2**levels`` divides every side.
    """

    def __init__(self, shape: Shape, name: str = "haar", levels: int | None = None) -> None:
        super().__init__(
            _core.Map.wavelet(_shape(shape), name, None if levels is None else _count(levels, "levels"))
        )


class Matrix(Operator):
    """A dense or sparse matrix, or SciPy's `LinearOperator`, on the pixels of this shape, row by row."""

    def __init__(self, a: MatrixLike, shape: Shape | None = None) -> None:
        name = type(a).__name__
        if not hasattr(a, "rmatvec"):
            if not np.iscomplexobj(a):
                a = matrix(a)
                super().__init__(_core.Map.matrix(a, _shape(a.shape[1] if shape is None else shape)))
                return
            a = scipy.sparse.linalg.aslinearoperator(a if scipy.sparse.issparse(a) else np.asarray(a))
        rows, columns = a.shape
        sides = _shape(columns if shape is None else shape)
        if math.prod(sides) != columns:
            raise ValueError(f"the operator has {columns} columns, but the shape is {tuple(sides)}")
        is_complex = np.dtype(a.dtype).kind == "c"

        def product(values: Vector, is_adjoint: bool) -> Vector:
            vector = from_planes(values, (-1,), None, is_complex)
            try:
                found = np.asarray(a.rmatvec(vector) if is_adjoint else a.matvec(vector))
            except NotImplementedError as error:
                raise ValueError(f"the operator {name} has no adjoint; give it an rmatvec") from error
            if found.size != (columns if is_adjoint else rows) or np.iscomplexobj(found) > is_complex:
                raise ValueError(
                    f"the operator {name} has given {found.size} of {found.dtype}, against its shape or dtype"
                )
            return to_planes(found, None, is_complex)

        super().__init__(_core.Map.custom(name, product, sides, rows, is_complex))
