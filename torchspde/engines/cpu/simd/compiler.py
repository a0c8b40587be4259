"""From a function on `Value`s to machine code: Numba compiles it, caches it and frees the GIL."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import pickle
import sys
import types
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
import numpy as np
import torch
from numba.core import caching, ccallback, serialize
from numba.extending import intrinsic

from torchspde.engines.cpu.simd.control import ARGUMENTS
from torchspde.engines.cpu.simd.memory import Array
from torchspde.engines.cpu.simd.values import F32, F64, I64, VECTOR_BYTES, Value, emitting

KINDS = {torch.float32: F32, torch.float64: F64}
Record = TypeVar("Record")

# Numba's cache watches one source file, but a kernel is emitted by many.
_SOURCES = ("engines/cpu/**/*.py", "noise/reference.py", "noise/sobol.py", "noise/streams.py")

_body: Any = None  # each copy of the shell below gets its own


def _shell(a, b, c, d, e, f):  # type: ignore[no-untyped-def]
    _body(a, b, c, d, e, f)


def _wrap(emit: Callable[..., None], name: str) -> tuple[Any, Any]:
    """A Python function that Numba compiles to what `emit` emits."""
    signature = numba.void(*[numba.int64] * ARGUMENTS)
    used = len(inspect.signature(emit).parameters)

    def generate(context: Any, build: Any, _: Any, arguments: Any) -> Any:
        with emitting(build):
            emit(*map(Value, arguments[:used]))
        return context.get_dummy_value()

    body = intrinsic(lambda context, a, b, c, d, e, f: (signature, generate))
    # A global, not a closure: a closure's contents would become part of the cache's key.
    shell = types.FunctionType(_shell.__code__, {"_body": body, "__name__": __name__}, name)
    shell.__qualname__ = name
    return shell, signature


def _fingerprint() -> str:
    root, digest = Path(__file__).parents[3], hashlib.blake2b(digest_size=6)
    for path in sorted(path for pattern in _SOURCES for path in root.glob(pattern)):
        digest.update(path.read_bytes())
    digest.update(repr((sys.version, numba.__version__, llvmlite.__version__)).encode())
    return f"{VECTOR_BYTES}_{digest.hexdigest()}"


_FINGERPRINT = _fingerprint()


@functools.cache
def kernel(
    emit: Callable[..., None], dtype: torch.dtype, *flags: tuple[bool, ...]
) -> Callable[..., None]:
    """`emit(kind, *flags, ...)` as a function of integers and CPU tensors, cached on disk."""
    shell, signature = _variant(emit, dtype, flags)
    compiled = numba.njit(nogil=True)(shell)
    _cache_on_disk(compiled, shell)
    compiled.compile(signature)
    compiled.disable_compile()
    return lambda *given: compiled(*map(_word, given), *[0] * (ARGUMENTS - len(given)))


@functools.cache
def function(emit: Callable[..., None], dtype: torch.dtype, *flags: tuple[bool, ...]) -> Any:
    """The same as a function that kernels `call` by its `.address`, and Python by `.ctypes`."""
    shell, signature = _variant(emit, dtype, flags)
    compiled = ccallback.CFunc(shell, (signature.args, signature.return_type), {}, {})
    _cache_on_disk(compiled, shell)
    compiled.compile()
    return compiled


def _variant(emit: Any, dtype: torch.dtype, flags: Any) -> tuple[Any, Any]:
    digits = "".join(str(int(flag)) for group in flags for flag in group)
    name = f"{emit.__name__}{digits}_{8 * dtype.itemsize}_{_FINGERPRINT}"
    return _wrap(functools.partial(emit, KINDS[dtype], *flags), name)


def _cache_on_disk(compiled: Any, shell: Any) -> None:
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
        cache = caching.FunctionCache(shell)
        cache._cache_file = _Files(Path(cache.cache_path), shell.__name__)
        compiled._cache = cache


@dataclasses.dataclass
class _Files:
    """Keeps a kernel in one file for each processor, which is checked before it is loaded.

    Numba's own files are numbered in the order of an index that has no lock. So unlike machines
    that compile at once both take number 1, and the index can give one the other's instructions.
    """

    folder: Path
    name: str

    def load(self, key: Any) -> Any:
        """What was saved under Numba's `key`, or None, on which Numba compiles and saves anew."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, _, code = content.partition(b"\n")
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def save(self, key: Any, data: Any) -> None:
        code, draft = serialize.dumps(data), self.folder / f"{uuid.uuid4().hex}.part"
        with contextlib.suppress(OSError):  # a full disk only costs the next process its time
            try:
                draft.write_bytes(self._checksum(key, code) + b"\n" + code)
                draft.replace(self._path(key))
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.name}_{self._checksum(key, b'').decode()}.nbc"

    def _checksum(self, key: Any, code: bytes) -> bytes:
        # The key names the system, the processor and each of its features.
        described = repr((self.name, key)).encode()
        return hashlib.blake2b(described + code, digest_size=12).hexdigest().encode()


def callback(emit: Callable[..., None]) -> Any:
    """`emit` as a function that kernels `call` by its `.address`. Keep it alive while they do."""
    shell, signature = _wrap(emit, "callback")
    return numba.cfunc(signature)(shell)


def _word(value: Any) -> Any:
    return value if isinstance(value, int) else value.data_ptr()


def pack(*records: Any) -> torch.Tensor:
    """Dataclasses of integers and CPU tensors as consecutive words; a tensor as its address.

    Keep the records while a kernel runs: they are what keeps the tensors alive.
    """
    words = [_word(value) for record in records for value in vars(record).values()]
    return torch.from_numpy(np.array(words, dtype=np.int64))


def unpack(kind: type[Record], address: Value, index: Value | int = 0) -> Record:
    """Inside a kernel: one of the records that `pack` wrote, with a `Value` in each field."""
    count = len(dataclasses.fields(kind))  # type: ignore[arg-type]
    words = Array(address, I64) + index * count
    return kind(*(words[field] for field in range(count)))
