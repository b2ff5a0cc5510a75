"""A second torch device, simulated on the CPU, that is as strict as a GPU and counts its traffic.

Its tensors are real ones of torch's spare device type, whose memory happens to be the host's. Each
operation that has a CPU kernel gets one here, which checks the operands and calls the CPU's. So
autograd, views and composite operations are torch's own, and no transfer can pass unseen.

A device cannot be removed again, and becomes torch's accelerator, so it needs its own process.
"""

import contextlib
import ctypes
import functools
import multiprocessing
import runpy
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import torch
from torch import Tensor
from torch.utils import backend_registration

NAME = "simulated"
_CPU = torch.device("cpu")
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"}
_VIEWS |= {"set_", "is_set_to"}
_ALLOCATIONS = {"empty", "empty_strided", "resize_"}
# With CUDA these return a number, size their result by the values, or check an error code.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "histc"}
_WAITING |= {"_unique", "_unique2", "unique_dim", "unique_consecutive", "unique_dim_consecutive"}
_WAITING |= {"_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_lstsq", "repeat_interleave"}
_INDEXING = {"index", "_index_put_impl_"}
_DLPACK_SPARE_DEVICE = 12

_counts: list["Traffic"] = []


class Traffic:
    """Counts while it is entered. Each field is a `Counter` by the line of diffoid that did it."""

    def __init__(self):
        self.operations = Counter()  # kernels launched; views and allocations launch none
        self.uploads = Counter()
        self.waits = Counter()  # downloads, and all else that needs a value on the host

    def __enter__(self):
        _counts.append(self)
        return self

    def __exit__(self, *_):
        _counts.remove(self)


def _count(kind):
    if _counts:
        frame = sys._getframe(1)
        while frame and not frame.f_globals.get("__name__", "").startswith("diffoid"):
            frame = frame.f_back
        place = f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "autograd"
        for traffic in _counts:
            getattr(traffic, kind)[place] += 1


@functools.cache
def install():
    """The device. Call this before the process's first backward pass."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    torch.autograd.set_multithreading_enabled(False)
    install.library = library = torch.library.Library("aten", "IMPL")
    for name in torch._C._dispatch_get_all_op_names():
        space, _, full = name.partition("::")
        if space == "aten" and torch._C._dispatch_has_kernel_for_dispatch_key(name, "CPU"):
            library.impl(full, _kernel(*full.split(".")), "PrivateUse1")
        if space == "aten" and torch._C._dispatch_has_kernel_for_dispatch_key(name, "SparseCPU"):
            # These kernels mostly call dense operations on the indices and the values.
            library.impl(full, _kernel(*full.split("."), native="SparseCPU"), "SparsePrivateUse1")
    library.impl("copy_", _copy, "PrivateUse1")
    torch.Generator = _Generator
    # torch would ask for an allocator to copy or load a storage.
    Tensor.__deepcopy__ = _through_the_host(Tensor.__deepcopy__)
    torch.serialization.register_package(0, lambda _: None, _restore)
    return torch.device(NAME, 0)


@contextlib.contextmanager
def process():
    """Yields `call(function, *arguments)`, which runs a test file's function beside the device."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), install) as pool:

        def call(function, *arguments):
            name = function.__code__.co_filename, function.__name__
            return pool.submit(_call, *name, *arguments).result()

        yield call


_names_in = functools.cache(runpy.run_path)


def _call(path, name, *arguments):
    return _names_in(path)[name](*arguments)


def _kernel(name, overload="default", native=None):
    """The CPU's views and sparse kernels take the device's tensors as they are."""

    @functools.cache
    def operation():
        return getattr(getattr(torch.ops.aten, name), overload)

    def view(*args, **kwargs):
        return operation()._op_dk(getattr(torch._C.DispatchKey, native or "CPU"), *args, **kwargs)

    def run(*args, **kwargs):
        if overload.startswith("Tensor") and not torch._C._should_allow_numbers_as_tensors(name):
            args = list(map(_as_declared, operation()._schema.arguments, args))
        if name in _INDEXING:
            args = args[0], [_as_index(index) for index in args[1]], *args[2:]
        if name in _WAITING and kwargs.get("output_size") is None:
            _count("waits")
        if name not in _ALLOCATIONS and name != "_local_scalar_dense":
            _count("operations")
        originals = {}

        def lowered(value):
            if isinstance(value, Tensor):
                if value.is_cpu and not value.ndim and (name != "cat" and name != "stack"):
                    return value  # a number
                if value.device.type != NAME:
                    raise RuntimeError(f"{name} got tensors on both {NAME} and {value.device}")
                alias = _on_host(value)
                originals[id(alias)] = value, alias
                return alias
            if isinstance(value, list | tuple):
                return [lowered(part) for part in value]
            if isinstance(value, _HostGenerator) and value._cdata not in _generators:
                raise RuntimeError(f"{name} on {NAME} got a generator of the cpu")
            return _CPU if isinstance(value, torch.device) else value

        def raised(value):
            if isinstance(value, list | tuple):
                return type(value)(raised(part) for part in value)
            if not isinstance(value, Tensor):
                return value
            if id(value) not in originals:
                return _on_device(value)
            original = originals[id(value)][0]
            if original.shape != value.shape:  # an output that the kernel had to size
                original.data = _on_device(value)
            return original

        written = kwargs.get("out", args[0] if name.endswith("_") else None)
        if isinstance(written, Tensor) and written.is_cpu:
            raise RuntimeError(f"{name} would write from {NAME} into a tensor on the cpu")
        return raised(operation()(*lowered(args), **{k: lowered(v) for k, v in kwargs.items()}))

    return view if native or name in _VIEWS else run


def _as_declared(argument, value):
    """torch hands over a number that it had wrapped in a tensor as a number again."""
    if isinstance(argument.type, torch.TensorType) and not isinstance(value, Tensor):
        return torch.tensor(
            value, dtype=torch.double if type(value) is float else None, device=_CPU
        )
    return value


def _as_index(index):
    """torch takes indices from the host, and must count a mask's elements."""
    if index is not None and index.is_cpu:
        return index.to(NAME)
    if index is not None and index.dtype == torch.bool:
        _count("waits")
    return index


def _copy(target, source, non_blocking=False):
    source = torch.as_tensor(source, device=None if isinstance(source, Tensor) else _CPU)
    _count("uploads" if source.is_cpu else "waits" if target.is_cpu else "operations")
    _on_host(target).copy_(_on_host(source))
    return target


def _on_host(tensor):
    """A CPU tensor on the same memory."""
    if tensor.is_cpu:
        return tensor
    if not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype, device=_CPU)
    storage = tensor.untyped_storage()
    memory = torch._C._construct_storage_from_data_pointer(
        storage.data_ptr(), _CPU, storage.nbytes()
    )
    alias = torch.empty(0, dtype=tensor.dtype, device=_CPU)
    alias.set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())
    torch._C._set_conj(alias, tensor.is_conj())
    torch._C._set_neg(alias, tensor.is_neg())
    return alias


_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _on_device(tensor):
    """A device tensor that owns the memory of a new CPU tensor: a DLPack export, relabelled."""
    capsule = torch._C._to_dlpack(tensor.resolve_conj().resolve_neg())
    device_type = _capsule_pointer(capsule, b"dltensor") + ctypes.sizeof(ctypes.c_void_p)
    ctypes.c_int32.from_address(device_type).value = _DLPACK_SPARE_DEVICE
    return torch._C._from_dlpack(capsule)


def _through_the_host(deep_copy):
    def copy(tensor, memo):
        if tensor.device.type != NAME:
            return deep_copy(tensor, memo)
        return memo.setdefault(
            id(tensor), tensor.detach().clone().requires_grad_(tensor.requires_grad)
        )

    return copy


def _restore(storage, location):
    if location.startswith(NAME):
        return torch.empty(0, dtype=torch.uint8).set_(storage).to(NAME).untyped_storage()


_HostGenerator = torch.Generator
_generators = {}  # the device's, by the address that a kernel sees


class _AnyGenerator(type(_HostGenerator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _HostGenerator)


class _Generator(_HostGenerator, metaclass=_AnyGenerator):
    """`torch.Generator`, which cannot be extended to a device from Python."""

    def __new__(cls, device="cpu"):
        if torch.device(device).type != NAME:
            return _HostGenerator(device)
        generator = super().__new__(cls, "cpu")
        return _generators.setdefault(generator._cdata, generator)

    @property
    def device(self):
        return torch.device(NAME, 0)


class _Module(backend_registration._DummyBackendModule):
    """What `torch.cuda` is to CUDA. The device draws from the CPU's default generator."""

    def device(self, _):
        return contextlib.nullcontext()

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def synchronize(self, device=None):
        pass
