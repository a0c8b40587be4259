"""From a kernel's text to machine code, by NVRTC. It needs no GPU and no driver."""

import functools
import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

HEADERS = Path(__file__).with_name("kernels")
_OPTIONS = ("--std=c++17", "--device-as-default-execution-space", "--ptxas-options=-v")
_DIGEST = 16  # bytes


class Kernel(NamedTuple):
    """A text that defines `kernel`, with the threads and the shared memory of a block."""

    text: str
    threads: int
    shared_bytes: int = 0


class CudaError(RuntimeError):
    """NVRTC or the driver has refused a call."""


def checked(result: tuple[Any, ...], doing: str) -> Any:
    """What a call of `cuda.bindings` returned after its status."""
    status, *values = result
    if int(status):
        # In these words, since less work at a time may then succeed.
        name = "out of memory" if "OUT_OF_MEMORY" in status.name else status.name
        raise CudaError(f"{doing} failed: {name}")
    return values[0] if len(values) == 1 else values


@functools.cache
def headers() -> dict[str, bytes]:
    """The fixed texts that kernels include, by name."""
    return {path.name: path.read_bytes() for path in sorted(HEADERS.glob("*.cuh"))}


@functools.cache
def version() -> tuple[int, ...]:
    """That of NVRTC, which this loads."""
    from cuda.bindings import nvrtc

    return tuple(checked(nvrtc.nvrtcVersion(), "Asking NVRTC its version"))


def architectures() -> list[int]:
    """Those that NVRTC builds for, such as 90 for sm_90."""
    from cuda.bindings import nvrtc

    return list(checked(nvrtc.nvrtcGetSupportedArchs(), "Asking NVRTC its architectures"))


def build(text: str, architecture: int) -> tuple[bytes, str]:
    """The machine code, and the log with its registers and spills. Threads can build at once."""
    from cuda.bindings import nvrtc

    names, texts = [name.encode() for name in headers()], list(headers().values())
    made = nvrtc.nvrtcCreateProgram(text.encode(), b"kernel.cu", len(names), texts, names)
    program, options = checked(made, "Starting NVRTC"), [f"-arch=sm_{architecture}", *_OPTIONS]
    options += ["--no-cache"] * (version() >= (12, 9))  # a hit in the driver's cache has no log

    def fetched(size: Any, get: Any) -> bytes:
        buffer = bytes(checked(size(program), "Reading NVRTC's result"))
        checked(get(program, buffer), "Reading NVRTC's result")
        return buffer

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
        log = fetched(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
        said = log.decode(errors="replace").rstrip("\0")
        if int(status):
            raise CudaError(
                f'NVRTC could not build a kernel for sm_{architecture}. Pass engine="torch", and '
                f"please report this:\n{said[:2000]}"
            )
        return fetched(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN), said
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def cache_folder() -> Path:
    """Where machine code is kept."""
    if chosen := os.environ.get("TORCHSPDE_CACHE_DIR"):
        return Path(os.path.expanduser(chosen))
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torchspde")


def _digest(*parts: bytes) -> bytes:
    return hashlib.blake2b(b"\0".join(parts), digest_size=_DIGEST).digest()


def machine_code(text: str, architecture: int) -> bytes:
    """`build`, through the disk cache, which unlike machines and many processes can share."""
    key = _digest(repr((text, architecture, version(), _OPTIONS)).encode(), *headers().values())
    path = cache_folder() / f"sm_{architecture}_{key.hex()}.cubin"
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[-_DIGEST:] == _digest(key, code := stored[:-_DIGEST]):  # or else it is damaged
            return code
    code, _ = build(text, architecture)
    with suppress(OSError):  # with nowhere to write, each process builds its own
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            whole = Path(folder, path.name)
            whole.write_bytes(code + _digest(key, code))
            whole.replace(path)
    return code
