"""A kernel's argument as bytes. Its struct is declared once, in the kernel's own text."""

import functools
import re
import struct
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchspde.engines.cuda.compiler import headers


@functools.cache
def _fields(name: str) -> list[str]:
    text = re.sub(r"//.*", "", b"".join(headers().values()).decode())
    body = text.partition(f"struct {name} {{")[2].partition("};")[0]
    return re.findall(r"(\w+)(?:\[\w+\])?;", body)


def record(name: str, **values: Any) -> list[Any]:
    """The fields of a struct, in its order. All must be given; None is a null pointer."""
    if len(values) != len(_fields(name)):
        raise TypeError(f"{name} has the fields {_fields(name)}, not {list(values)}.")
    return [values[field] for field in _fields(name)]


def _words(value: Any) -> Iterator[bytes]:
    if isinstance(value, list):
        for item in value:
            yield from _words(item)
    elif isinstance(value, float):
        yield struct.pack("<d", value)
    else:
        word = value.data_ptr() if isinstance(value, Tensor) else value or 0
        yield word.to_bytes(8, "little")


def packed(fields: list[Any]) -> bytes:
    """A record as 64-bit words, with a tensor as its address. Keep the record until the launch."""
    return b"".join(_words(fields))


def readable(tensor: Tensor) -> Tensor:
    """A tensor whose memory holds its values as they are."""
    return tensor.resolve_conj().resolve_neg()
