"""A strict stand-in for a GPU, for machines that have none.

Tensors stay on the CPU, and a tag on their storage says which of them are "on" the GPU. A TorchFunctionMode
reports that device, passes the tag on, raises where CUDA or MPS would, and counts what a real one pays for.
It does not see into backward passes or ctlearn's kernels, and knows nothing of a GPU's rounding or speed.
"""

import os
import sys
import weakref
from collections import Counter
from contextlib import ExitStack, nullcontext
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.data._utils.pin_memory import pin_memory
from torch.utils.data.dataloader import _BaseDataLoaderIter

CPU = torch.device("cpu")
_Generator, _load = torch.Generator, torch.load
_start_loading, _next_batch = _BaseDataLoaderIter.__init__, _BaseDataLoaderIter.__next__

# CUDA takes a CPU tensor of no axes for a number in these alone.
_TAKE_SCALARS = {
    *("add", "sub", "mul", "div", "truediv", "floordiv", "pow", "mod", "radd", "rsub", "rmul", "rdiv"),
    *("rtruediv", "rpow", "iadd", "isub", "imul", "idiv", "itruediv", "eq", "ne", "lt", "le", "gt", "ge"),
    *("and", "or", "xor", "maximum", "minimum", "where", "masked_fill", "fill", "foreach_add", "foreach_mul"),
}
_TAKE_ANY_DEVICE = {"expand_as", "view_as", "reshape_as", "has_compatible_shallow_copy_type", "result_type"}
_WAIT = {
    *("item", "tolist", "bool_", "float_", "int_", "index_", "equal", "allclose", "format", "repr"),
    *("nonzero", "argwhere", "unique", "masked_select", "bincount"),  # their size depends on the data
    *("inverse", "linalg_inv", "linalg_solve", "linalg_eigh", "linalg_svd", "linalg_lstsq"),  # these check it
}
_CASTS = ("__bool__", "__float__", "__int__", "__index__")
_NO_DETERMINISTIC_GRADIENT = {"avg_pool3d", "adaptive_avg_pool2d", "adaptive_avg_pool3d", "grid_sample"}


def place(tensor):
    """Return the device that a tensor is supposed to be on."""
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "stands_on", tensor.device)


def _is_pinned(tensor):
    with torch._C.DisableTorchFunction():
        return hasattr(tensor.untyped_storage(), "stands_pinned")


def _pinned(tensor):
    if place(tensor) != CPU:
        raise RuntimeError("only CPU tensors can be pinned")
    if not _is_pinned(tensor):
        tensor = tensor.clone()
        tensor.untyped_storage().stands_pinned = True
    return tensor


def _start_unpinned(batches, loader):
    """A DataLoader pins in a thread of its own, where the stand-in is absent. `_next_pinned` does instead."""
    batches.stands_pinned = loader.pin_memory
    with mock.patch.object(loader, "pin_memory", False):
        _start_loading(batches, loader)


def _next_pinned(batches):
    batch = _next_batch(batches)
    return pin_memory(batch) if getattr(batches, "stands_pinned", False) else batch


def _tensors(values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


class _AnyGenerator(type(_Generator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _Generator)


class _TaggedGenerator(_Generator, metaclass=_AnyGenerator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls, "cpu")
        generator.kind = torch.device(device).type
        return generator


class FakeGPU(TorchFunctionMode):
    """Inside `with FakeGPU("cuda")` or `FakeGPU("mps")`, the machine seems to have that device.

    `waits` counts the times that the host waited for it: for a value, or for any copy but one that is
    `non_blocking` and from pinned memory. `copies` counts all transfers, and `on_cpu` the projections of CPU
    data. Each is a Counter by line of ctlearn.
    `peak` is the most bytes held, and `free` what the driver reports.
    """

    def __init__(self, kind="cuda"):
        super().__init__()
        self.kind, self.device, self.process = kind, torch.device(kind, 0), os.getpid()
        self.held, self.free = 0, 16 << 30
        self.reset()

    def reset(self):
        self.waits, self.copies, self.on_cpu, self.peak = Counter(), Counter(), Counter(), self.held

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, full = dict(kwargs or {}), getattr(function, "__name__", "")
        name = full.strip("_") + "_" * (full in _CASTS)
        if name in ("get", "set", "delete"):
            return self._attribute(function, name, args)
        if name in ("to", "cpu", "cuda", "type_as") and isinstance(args[0], Tensor):
            return self._to(name, *args, **kwargs)
        if name in ("pin_memory", "is_pinned"):
            return (_pinned if name == "pin_memory" else _is_pinned)(args[0])
        if kwargs.pop("pin_memory", False):
            return _pinned(function(*args, **kwargs))
        if name in ("parse_to", "backward", "device"):
            return function(*args, **kwargs)
        if function is torch.autograd.grad:
            pairs = zip(function(*args, **kwargs), _tensors(args[1]), strict=True)
            return tuple(self._tag(grad.clone()) if place(x) == self.device else grad for grad, x in pairs)
        if str(function).startswith("ctlearn."):  # whose plans are meant to stay on the CPU
            result = function(*args, **kwargs)
            if place(args[0]) == self.device:
                return self._tag(result)
            self._count(self.on_cpu)
            return result

        tensors = _tensors((args, kwargs))
        asked = None if kwargs.get("device") is None else torch.device(kwargs["device"]).type
        given = any(place(tensor) == self.device for tensor in tensors)
        here = asked == self.kind if asked else given
        for generator in (value for value in (*args, *kwargs.values()) if isinstance(value, _Generator)):
            if getattr(generator, "kind", "cpu") != (self.kind if here else "cpu"):
                raise RuntimeError(f"{name} got a generator of another device")
        if not (here or given):
            return function(*args, **kwargs)
        if asked == self.kind:
            kwargs["device"] = CPU

        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            source, result = args[name == "new_tensor"], function(*args, **kwargs)
            if isinstance(source, Tensor) and place(source) == self.device:
                result = self._tag(result)
            elif given and name != "new_tensor":  # a list of tensors is read one by one
                self._count(self.waits)
                here = asked == self.kind
            return self._move(result, self.device if here else CPU)
        if name in ("numpy", "array"):
            raise TypeError(f"can't convert a {self.device} tensor to NumPy")
        if name == "copy":
            if place(args[0]) != place(args[1]):
                non_blocking = args[2] if len(args) > 2 else kwargs.get("non_blocking", False)
                self._count_copy(args[1], place(args[0]), non_blocking)
            return function(*args, **kwargs)
        if name in ("getitem", "setitem"):
            return self._index(function, *args)
        if name in _TAKE_ANY_DEVICE:
            here = place(tensors[0]) == self.device
        elif not asked:
            self._check_devices(name, tensors, full.endswith("_") and not full.endswith("__"))
        self._check_kernel(name, args, kwargs)
        result = function(*args, **kwargs)
        if name == "poisson":
            result.clamp_max_(2**32)  # CUDA's sampler returns an unsigned int
        return self._tag(result) if here else result

    def _check_devices(self, name, tensors, in_place):
        for k, tensor in enumerate(tensors):
            scalar = tensor.ndim == 0 and name in _TAKE_SCALARS and not (in_place and k == 0)
            if place(tensor) != self.device and not scalar:
                raise RuntimeError(f"{name} got tensors on {self.device} and on the CPU")

    def _check_kernel(self, name, args, kwargs):
        if name in _WAIT or (name == "where" and len(args) + len(kwargs) == 1):
            self._count(self.waits)
        if name in ("histogram", "histogramdd") or (name, self.kind) == ("poisson", "mps"):
            raise NotImplementedError(f"{name} has no kernel for {self.kind}")
        with_indices = name in ("median", "nanmedian") and len(args) + len(kwargs) > 1
        if torch.are_deterministic_algorithms_enabled() and (
            with_indices or (name in _NO_DETERMINISTIC_GRADIENT and args[0].requires_grad)
        ):
            raise RuntimeError(f"{name} has no deterministic implementation")

    def _attribute(self, function, action, args):
        name = getattr(function.__self__, "__name__", "")
        if action != "get" or place(args[0]) != self.device:
            return function(*args)
        if name in ("is_cpu", "is_cuda", "is_mps"):
            return name == f"is_{self.kind}"
        return self.device if name == "device" else self._tag(function(*args))  # such as .grad

    def _to(self, name, tensor, *args, device=None, dtype=None, **options):
        target = {"cpu": CPU, "cuda": self.device}.get(name, place(tensor))
        for value in (*args, device):
            if isinstance(value, Tensor):
                target, dtype = place(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device):
                target = self.device if torch.device(value).type == self.kind else torch.device(value)
        return self._move(tensor, target, dtype, **options)

    def _move(self, tensor, target, dtype=None, non_blocking=False, copy=False, **layout):
        moves = place(tensor) != target
        if moves:
            self._count_copy(tensor, target, non_blocking)
        if target != self.device:
            return tensor.to(target, dtype, copy=copy or moves, **layout)
        return self._tag(tensor.to(CPU, dtype, copy=copy or moves, **layout))

    def _count_copy(self, source, target, non_blocking):
        self._count(self.copies)
        # Apple's GPU is not counted as waiting for a copy to it, since torch cannot queue one safely.
        queued = self.kind == "mps" or (non_blocking and _is_pinned(source))
        if target == CPU or not queued:
            self._count(self.waits)

    def _index(self, function, tensor, index, *value):
        parts = index if isinstance(index, tuple) else (index,)
        arrays = [part for part in parts if isinstance(part, list) or getattr(part, "ndim", 0)]
        for part in parts:
            if isinstance(part, Tensor) and place(part) == self.device:
                if part.ndim and place(tensor) != self.device:
                    raise RuntimeError(f"indices on {self.device} for a tensor on the CPU")
                if part.ndim == 0 or part.dtype == torch.bool:
                    self._count(self.waits)
            elif place(tensor) == self.device and any(part is array for array in arrays):
                self._count(self.copies, self.waits)
        if value and isinstance(value[0], Tensor) and place(value[0]) != place(tensor):
            if arrays and value[0].ndim:
                raise RuntimeError("index_put got values on another device")
            self._count(self.copies, self.waits)
        result = function(tensor, index, *value)
        return self._tag(result) if place(tensor) == self.device else result

    def _tag(self, values):
        if os.getpid() != self.process:
            raise RuntimeError("a forked process cannot use the GPU")
        for tensor in _tensors(values):
            if self.kind == "mps" and tensor.dtype in (torch.float64, torch.complex128):
                raise TypeError("MPS has no float64")
            if not hasattr(storage := tensor.untyped_storage(), "stands_on"):
                storage.stands_on = self.device
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
        return values

    def _hold(self, size):
        self.held += size
        self.peak = max(self.peak, self.held)

    def _count(self, *counters):
        frame, package = sys._getframe(), f"{os.sep}ctlearn{os.sep}"
        plumbing = ("devices.py", "library.py", "projector.py", "fake_gpu.py")
        while frame and (package not in (file := frame.f_code.co_filename) or file.endswith(plumbing)):
            frame = frame.f_back
        for counter in counters:
            counter[f"{file.rpartition(package)[2]}:{frame.f_lineno}" if frame else "outside ctlearn"] += 1

    def __enter__(self):
        def load(file, map_location=None, **options):
            if (
                not isinstance(map_location, str | torch.device)
                or torch.device(map_location).type != self.kind
            ):
                return _load(file, map_location, **options)
            loaded = _load(file, "cpu", **options)
            self._count(self.copies, self.waits)
            with torch._C.DisableTorchFunction():
                return self._tag(loaded)

        cuda = {
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "current_device": lambda: 0,
            "device": type("device", (nullcontext,), {}),
            "get_device_capability": lambda *_: (7, 5),
            "get_device_properties": lambda *_: SimpleNamespace(
                name="Fake", major=7, minor=5, total_memory=16 << 30
            ),
            "mem_get_info": lambda *_: (self.free, 16 << 30),
            "is_current_stream_capturing": lambda: False,
            "get_rng_state": lambda *_: torch.get_rng_state(),
            "get_rng_state_all": list,
        }
        for name in (
            "set_device",
            "set_rng_state",
            "set_rng_state_all",
            "synchronize",
            "empty_cache",
            "_lazy_init",
        ):
            cuda[name] = lambda *_, **__: None
        patches = [(torch, {"Generator": _TaggedGenerator, "load": load})]
        if self.kind == "cuda":
            patches.append((torch.cuda, cuda))
            patches.append((_BaseDataLoaderIter, {"__init__": _start_unpinned, "__next__": _next_pinned}))
        else:  # Lightning remembers its own answer
            available = {"is_available": lambda *_: True}
            patches += [
                (torch.backends.mps, available),
                ("lightning_fabric.accelerators.mps.MPSAccelerator", available),
            ]
        self._patches = ExitStack()
        for owner, values in patches:
            self._patches.enter_context(mock.patch.multiple(owner, **values))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)
