"""Arrays that behave as CuPy's do: they never mix with NumPy's, and reading one is a wait."""

import operator
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import scipy.sparse


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Machine:
    """The state of two imaginary GPUs, and a log of what was asked of them."""

    current: int = 0
    order: str | None = None  # of threads and blocks; None takes each in turn
    largest_allocation: float = np.inf
    capability: tuple = (8, 9)
    counts: Counter = field(default_factory=Counter)  # uploads, downloads, waits, launches
    launches: Counter = field(default_factory=Counter)  # by kernel
    bytes_passed: Counter = field(default_factory=Counter)  # by kernel


machine = Machine()
PLAIN = (int, float)


class Device:
    mem_info = (2**33, 2**33)

    def __init__(self, device=None):
        self.id = machine.current if device is None else device

    def __enter__(self):
        self._before, machine.current = machine.current, self.id
        return self

    def __exit__(self, *_):
        machine.current = self._before

    def synchronize(self):
        machine.counts["waits"] += 1


def unwrap(value, here=True):
    """The NumPy side of an argument. Host arrays are refused; host scalars pass, as in CuPy."""
    if isinstance(value, _OnDevice):
        if here and value._index != machine.current:
            raise ValueError(f"An array on GPU {value._index} was used on GPU {machine.current}.")
        return value._host
    if type(value) in (list, tuple):
        return type(value)([item if type(item) in PLAIN else unwrap(item, here) for item in value])
    if isinstance(value, np.ndarray) or scipy.sparse.issparse(value):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def wrap(value, index=None):
    if isinstance(value, (np.ndarray, np.generic)):
        return ndarray(np.asarray(value), index)
    if scipy.sparse.issparse(value):
        return spmatrix(value, index)
    return type(value)(map(wrap, value)) if type(value) in (list, tuple) else value


def lift(function, waits=False, here=True):
    def lifted(*arguments, **keywords):
        machine.counts["waits"] += waits
        keywords = {name: unwrap(value, here) for name, value in keywords.items()}
        with np.errstate(all="ignore"):  # a GPU does not warn
            result = function(*unwrap(arguments, here), **keywords)
        result = tuple(result) if isinstance(result, tuple) else result
        return wrap(result, None if here else arguments[0]._index)

    return lifted


def _method(name, here=True):
    return lift(lambda host, *a, **k: getattr(host, name)(*a, **k), here=here)


def _attribute(name):
    return property(lambda self: wrap(getattr(self._host, name), self._index))


def _fact(name):
    return property(operator.attrgetter(f"_host.{name}"))


def _read(convert):
    def read(self):
        machine.counts["waits"] += 1
        assert self._host.ndim == 0, "only a 0-d array converts to a number"
        return convert(self._host)

    return read


class _OnDevice:
    __array_ufunc__ = None

    def __init__(self, host, index=None):
        if getattr(host, "nbytes", 0) > machine.largest_allocation:
            raise OutOfMemoryError(f"Out of memory allocating {host.nbytes:,} bytes.")
        self._host, self._index = host, machine.current if index is None else index

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def get(self, stream=None):
        machine.counts.update(("downloads", "waits"))
        return self._host.copy()

    def __getitem__(self, key):
        return self._view_or_work(self._host[self._key(key)], key)

    def _view_or_work(self, result, key=None):
        """Only a view can be made of an array that is not on the current GPU."""
        single = isinstance(result, np.generic) and not isinstance(key, _OnDevice)
        viewed = isinstance(result, np.ndarray) and np.may_share_memory(result, self._host)
        unwrap(self, here=not (single or viewed or 0 in result.shape))
        return wrap(result, self._index)

    def _key(self, key):
        key = unwrap(key)
        for part in key if isinstance(key, tuple) else (key,):
            assert not isinstance(part, list), "a list of indices would be uploaded"
            machine.counts["waits"] += getattr(part, "dtype", None) == np.bool_
        return key

    shape, ndim, dtype = map(_fact, ("shape", "ndim", "dtype"))
    T = _attribute("T")
    __matmul__, __mul__, __rmul__ = map(_method, ("__matmul__", "__mul__", "__rmul__"))
    conj, copy = map(_method, ("conj", "copy"))

    def astype(self, dtype, **keywords):
        in_order = "order" not in keywords or self._host.flags.c_contiguous
        if keywords.get("copy") is False and dtype == self.dtype and in_order:
            return self  # no work, so it need not be on the current device
        return _method("astype")(self, dtype, **keywords)


class ndarray(_OnDevice):
    size, nbytes, flags = map(_fact, ("size", "nbytes", "flags"))
    real, imag = map(_attribute, ("real", "imag"))
    view, swapaxes = (_method(name, here=False) for name in ("view", "swapaxes"))
    sum, max, min = map(_method, ("sum", "max", "min"))
    __float__, __int__, __bool__ = map(_read, (float, int, bool))
    item = _read(np.ndarray.item)

    def set(self, arr, stream=None):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype) and self.flags.c_contiguous
        machine.counts["uploads beside the steps" if stream else "uploads"] += 1
        unwrap(self)[...] = arr

    def tolist(self):
        assert self._host.size <= 3 * 2048, "only the partial sums of blocks are read so"
        machine.counts["waits"] += 1
        return self._host.tolist()

    def reshape(self, *shape):
        return self._view_or_work(self._host.reshape(*shape))

    @property
    def data(self):
        return SimpleNamespace(ptr=self._host.ctypes.data)

    @property
    def device(self):
        return Device(self._index)

    def __len__(self):
        return len(self._host)

    def __setitem__(self, key, value):
        unwrap(self)[self._key(key)] = unwrap(value)


for _name in [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "and",
    "or",
    "xor",
    "lshift",
    "rshift",
    "matmul",
]:
    _apply = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", lift(_apply))
    setattr(ndarray, f"__r{_name}__", lift(lambda a, b, apply=_apply: apply(b, a)))
    if _name != "matmul":
        setattr(ndarray, f"__i{_name}__", _method(f"__i{_name}__"))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]:
    setattr(ndarray, f"__{_name}__", _method(f"__{_name}__"))
_product = ndarray.__matmul__
ndarray.__matmul__ = lambda a, b: _product(a, b) if isinstance(b, ndarray) else _defer(b)


def _defer(other):
    unwrap(other)
    return NotImplemented


class spmatrix(_OnDevice):
    format, nnz, indices, indptr = map(_attribute, ("format", "nnz", "indices", "indptr"))
    tocsr, toarray, sum_duplicates = map(_method, ("tocsr", "toarray", "sum_duplicates"))

    @property
    def data(self):
        return wrap(self._host.data, self._index)

    @data.setter
    def data(self, values):
        self._host.data = unwrap(values)

    def astype(self, t):
        return _method("astype")(self, t)
