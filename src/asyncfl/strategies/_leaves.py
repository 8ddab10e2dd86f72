"""One array, tensor or number of a model, to and from the flat NumPy vector that strategies compute on."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[Any]

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_NUMBERS = "biufc"


class Misfit(Exception):
    """A value differs from the model. Never quotes the value."""

    def __init__(self, problem: str) -> None:
        self.problem = problem
        self.path = ""

    def __str__(self) -> str:
        return f"model{self.path} {self.problem}"


def is_tensor(value: Any) -> bool:
    torch = sys.modules.get("torch")  # whoever holds a tensor has imported it
    return torch is not None and isinstance(value, torch.Tensor)


def is_leaf(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in _NUMBERS
    return isinstance(value, int | float | complex) or is_tensor(value)


class Leaf:
    __slots__ = ("direct", "dtype", "like", "shape", "whole", "work")

    def __init__(self, like: Any) -> None:
        self.like = like
        array = like if type(like) is np.ndarray else _as_array(like)
        self.shape: tuple[int, ...] = array.shape
        self.dtype = dtype = array.dtype
        self.whole = dtype.kind in "biu"  # counters, indices and masks
        self.work = _DOUBLE if self.whole else _SINGLE if dtype.itemsize < 4 else dtype
        if not dtype.isnative:
            self.work = self.work.newbyteorder("=")
        self.direct = self.work == dtype

    def read(self, value: Any) -> Vector:
        """`value` as a flat vector of the working dtype: a view of it, where that is possible."""
        if type(value) is not np.ndarray:
            if not is_leaf(value):
                raise Misfit(f"is a {type(value).__name__}, not an array or a number")
            value = _as_array(value, whole=self.whole)
        if value.shape != self.shape:
            raise Misfit(f"has shape {value.shape}, not {self.shape}")
        if not (self.direct and value.dtype == self.work):
            if value.dtype.kind not in ("biu" if self.whole else _NUMBERS if self.work.kind == "c" else "biuf"):
                raise Misfit(f"has dtype {value.dtype}, not {self.dtype}")
            with np.errstate(over="ignore"):  # what the model's dtype cannot hold becomes infinite, and is refused
                value = (value if self.whole else value.astype(self.dtype, copy=False)).astype(self.work, copy=False)
        flat: Vector = value.ravel()
        return flat

    def write(self, vector: Vector) -> Any:
        """A value of the model's own type, dtype and shape. It may share memory with `vector`."""
        like = self.like
        array = (vector if self.direct else self._narrow(vector)).reshape(self.shape)
        if isinstance(like, np.ndarray):
            return array
        if isinstance(like, np.generic):
            return array[()]
        if not is_tensor(like):
            number = array.item()
            if type(like) is int and number.is_integer():
                return like if number == float(like) else int(number)
            return number
        torch = sys.modules["torch"]
        tensor = torch.from_numpy(array)
        if _is_foreign(like):
            tensor = tensor.clamp(torch.finfo(like.dtype).min, torch.finfo(like.dtype).max)
        tensor = tensor.to(device=like.device, dtype=like.dtype)
        if isinstance(like, torch.nn.Parameter):
            return torch.nn.Parameter(tensor, like.requires_grad)
        return tensor.requires_grad_(like.requires_grad)

    def _narrow(self, vector: Vector) -> Vector:
        if not self.whole:
            largest = np.finfo(self.dtype).max
            narrow: Vector = vector.clip(-largest, largest).astype(self.dtype)
        elif self.dtype.kind == "b":
            narrow = vector > 0.5
        else:
            limits = np.iinfo(self.dtype)
            narrow = np.rint(vector.clip(limits.min, np.nextafter(float(limits.max), 0))).astype(self.dtype)
            old = _as_array(self.like).ravel()
            np.copyto(narrow, old, where=vector == old)  # past 2**53 a float would alter one that nobody changed
        return narrow


def _is_foreign(tensor: Any) -> bool:
    """Of a dtype that NumPy lacks: bfloat16, or a float8."""
    return bool(tensor.is_floating_point()) and str(tensor.dtype)[6:] not in ("float16", "float32", "float64")


def _as_array(value: Any, *, whole: bool = False) -> Vector:
    if is_tensor(value):
        try:
            array: Vector = (value.detach().float() if _is_foreign(value) else value).numpy(force=True)
        except (TypeError, RuntimeError):
            raise Misfit("is not a dense tensor of a plain dtype") from None
        return array
    try:
        # Python's ints count as reals, since `ldata=0` is a common start.
        return np.asarray(float(value) if type(value) is int and not whole else value)
    except OverflowError:
        raise Misfit("is too large a number") from None
