"""Builds CUDA source text for the CPU with g++, and launches its kernels with checked arguments."""

import ctypes
import hashlib
import os
import struct
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

ORDERS = ("forwards", "backwards", "shuffled")
FAULTS = {1: "an access outside an array", 2: "threads that part ways at a barrier or shuffle"}
HEADER = Path(__file__).with_name("emulator.hpp").read_text()


class KernelFault(AssertionError):
    pass


class Launch(ctypes.Structure):
    _fields_ = [
        *((n, ctypes.c_long) for n in ("blocks", "threads", "shared", "order", "front", "count")),
        ("values", ctypes.c_long * 32),
        ("bytes", ctypes.c_long * 32),
    ]


@cache
def build(source):
    text = HEADER + source
    folder = Path(tempfile.gettempdir()) / f"gpucs-emulator-{os.getuid()}"
    folder.mkdir(exist_ok=True, mode=0o700)
    library = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.so"
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fno-gnu-unique", "-fcf-protection=none"]
        subprocess.run(
            ["g++", *flags, "-x", "c++", "-", "-o", partial], input=text.encode(), check=True
        )
        partial.replace(library)
    return ctypes.CDLL(str(library))


class Kernel:
    def __init__(self, source, expression):
        self.name = expression
        symbol = expression.replace("<", "_").removesuffix(">")
        self.entry, describe = (getattr(build(source), symbol + end) for end in ("", "_signature"))
        describe.restype = ctypes.c_char_p
        text = describe().decode()
        self.signature = [text[k : k + 2] for k in range(0, len(text), 2)]

    def __call__(self, blocks, threads, arguments, shared, order, guard_front):
        assert 0 < blocks < 2**31 and threads % 32 == 0 and 0 < threads <= 256, self.name
        assert shared <= 48 * 1024, f"{self.name} asks for more shared memory than every GPU has"
        assert len(arguments) == len(self.signature), f"{self.name} takes {self.signature}"
        given, values, sizes = zip(*map(_pack, arguments), strict=True)
        for k, (kind, wanted) in enumerate(zip(given, self.signature, strict=True)):
            fits = kind == wanted or (kind == "null" and wanted[0] == "*")
            assert fits, f"parameter {k} of {self.name} is {wanted}, not {kind}"
        launch = Launch(blocks, threads, shared, ORDERS.index(order), guard_front, len(given))
        launch.values[: len(given)], launch.bytes[: len(given)] = values, sizes
        if fault := self.entry(ctypes.byref(launch)):
            raise KernelFault(f"{self.name}: {FAULTS[fault]}")


def _pack(value):
    if type(value) is int:
        return "=l", value, -1
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous, "a raw kernel ignores strides"
        return f"*{value.dtype.char}".replace("q", "l"), value.ctypes.data, value.nbytes
    if type(value) is np.uint64 and value == 0:
        return "null", 0, -1
    if type(value) is float:
        return "=d", struct.unpack("q", struct.pack("d", value))[0], -1
    return repr(type(value)), 0, -1
