"""A stand-in for a GPU: a device of its own, whose tensors keep their values on the CPU.

Unlike the meta device it can run what depends on values, such as a tolerance or a fit. It refuses
what CUDA refuses, and notes each operation that would wait for a GPU. Registering a device changes
torch for good, so only on_accelerator.py imports this module, in a process of its own.
"""

import traceback
from contextlib import contextmanager
from functools import partial

import emulation
import lightning
import torch
from torch.utils import backend_registration

aten = torch.ops.aten

#: The calls, innermost first, of each operation so far that would have waited.
waits = []

INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# These read values, or have results whose shapes or success depend on values.
WAITING = {aten._local_scalar_dense, aten.equal, aten.allclose, aten.is_nonzero, aten.nonzero}
WAITING |= {aten.masked_select, aten._unique2, aten.bincount, aten._linalg_check_errors}


class Runtime(backend_registration._DummyBackendModule):
    """What `torch.cuda` is to a GPU."""

    free, reserved, allocated = 2**31, 0, 0

    def mem_get_info(self, device):
        return self.free, 2**34

    def memory_reserved(self, device):
        return self.reserved

    def memory_allocated(self, device):
        return self.allocated

    def synchronize(self, device=None):
        note_wait()

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


runtime = Runtime()
backend_registration._setup_privateuseone_for_python_backend("mock", runtime)
torch.__future__.set_swap_module_params_on_conversion(True)  # as on CUDA, parameters stay the same
DEVICE = torch.device("mock", 0)


def note_wait():
    waits.append([frame.f_code.co_qualname for frame, _ in traceback.walk_stack(None)])


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            None,
            values.dtype,
            device=DEVICE,
        )
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.held = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, *args, **(kwargs or {}))

    def __setitem__(self, index, value):
        if not torch.is_tensor(value) and self[index].ndim == 0:
            note_wait()  # CUDA copies a number to a single entry from the host
        super().__setitem__(index, value)

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.item() if self.ndim == 0 else repr(self), spec)

    def __repr__(self):
        return f"OnDevice({self.held!r})"

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return twin

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)


def mapped(fn, value):
    if isinstance(value, list | tuple):
        return type(value)([mapped(fn, item) for item in value])
    return fn(value) if isinstance(value, torch.Tensor) else value


def check(func, args, kwargs, host, target):
    """Refuse operands on two devices. Returns whether CUDA would wait."""
    name = func.overloadpacket
    if name in (aten._to_copy, aten.copy_):
        source = args[name is aten.copy_]
        to_host = args[0].is_cpu if name is aten.copy_ else target != "mock"
        eager = kwargs.get("non_blocking") or (len(args) > 2 and args[2])
        return source.numel() and (to_host or (host and not eager))
    if name in INDEXING:
        indices = [index for index in args[1] if index is not None]
        if args[0].is_cpu or any(t.ndim for t in host if t is args[-1]):
            raise RuntimeError(f"{func} got tensors on two devices")
        return any(index.is_cpu or index.dtype == torch.bool for index in indices)
    for tensor in host:  # single numbers may stay on the host, in pointwise operations
        mixes = torch.Tag.pointwise in func.tags or name in (aten.fill_, aten.masked_fill_)
        if tensor.ndim or not mixes or (func._schema.is_mutable and tensor is args[0]):
            raise RuntimeError(f"{func} got tensors on two devices")
    return name in WAITING


def check_hermitian(values, spectrum, dims, *_):
    """A CPU's inverse transform drops what no real signal has. cuFFT's result is undefined."""
    own = torch.fft.rfftn(values, dim=dims)
    given = spectrum.resolve_conj()[tuple(map(slice, own.shape))]
    sizes = [part.abs().max() for part in (own, given)]
    if (own * sizes[1] - given * sizes[0]).abs().max() > 1e-5 * sizes[0] * sizes[1]:
        raise RuntimeError("irfft got a spectrum that is not Hermitian")


def dispatch(func, *args, **kwargs):
    given, host = {}, []

    def unwrap(tensor):
        if not isinstance(tensor, OnDevice):
            host.append(tensor)
            return tensor
        given[id(tensor.held)] = tensor
        return tensor.held

    def wrap(value):
        own = given.get(id(value))
        if own is None or not func._schema.is_mutable:
            return OnDevice(value)
        if (own.shape, own.stride()) != (value.shape, value.stride()):  # as after squeeze_
            own.data = OnDevice(value)
        return own

    plain, named = mapped(unwrap, args), {key: mapped(unwrap, v) for key, v in kwargs.items()}
    target = (kwargs.get("device") or DEVICE).type
    if check(func, args, kwargs, host, target):
        note_wait()
    if "device" in named:
        named["device"] = "cpu"
    with (
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Negative, False),
    ):
        result = func(*plain, **named)
    if func is aten._fft_c2r.default:
        check_hermitian(result, *plain)
    stays = target == "mock" and not (func is aten.copy_.default and args[0].is_cpu)
    return mapped(wrap, result) if stays else result


# Tensors that are made from nothing reach the backend, and not the subclass.
_backend = torch.library.Library("_", "IMPL")
_backend.fallback(dispatch, "PrivateUse1")
_copies = torch.library.Library("aten", "IMPL")  # torch.tensor(data, device=...) goes past both
_copies.impl("empty_strided", partial(dispatch, aten.empty_strided.default), "PrivateUse1")
_copies.impl("_copy_from", lambda a, b, *rest: dispatch(aten.copy_.default, b, a), "PrivateUse1")


class Accelerator(lightning.pytorch.accelerators.CPUAccelerator):
    """Lets a Trainer move its module to the device."""

    def setup_device(self, device):
        pass


def trainer(**options):
    strategy = lightning.pytorch.strategies.SingleDeviceStrategy(DEVICE)
    return lightning.Trainer(accelerator=Accelerator(), devices=1, strategy=strategy, **options)


@contextmanager
def counted():
    """Yields the list of the waits inside."""
    waits.clear()
    yield waits


class Gpu(emulation.EmulatedGpu):
    """Runs kernels on the values behind this device's tensors, and refuses any other tensor."""

    device = DEVICE

    def launch(self, kernel, blocks, job, together=False):
        super().launch(kernel, blocks, mapped(lambda tensor: tensor.held, job), together)
