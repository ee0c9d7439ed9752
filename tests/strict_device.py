"""A strict second device that computes on the CPU: `x.to(strict_device.DEVICE)`.

It refuses mixed devices as CUDA does, and counts kernel launches and the host's waits. Its tensors
are plain ones on the PrivateUse1 backend whose storage points at CPU memory, so views, autograd and
inference mode are torch's own. Each aten op gets a Python kernel that checks, counts and runs the
CPU's.

One op counts as one launch, though CUDA's sort, unique, nonzero and Cholesky are several, and waits
come from the table below and not from a driver. There are no sparse layouts, autocast or
collectives. Importing this changes torch for the whole process, and rests on torch 2.13's private
interfaces, so tests run it in a process of its own.
"""

import contextlib
import functools

import torch
from torch.utils import backend_registration as registration

aten = torch.ops.aten
FLAGS = {"tf32": False, "no_float64": False}


class _Module(registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


registration._setup_privateuseone_for_python_backend("strict", _Module())
DEVICE = torch.device("strict", 0)
torch.autograd.set_multithreading_enabled(False)
# So that module.to() keeps the Parameter objects, as it does between the CPU and CUDA.
torch.__future__.set_swap_module_params_on_conversion(True)
_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = aten.set_.source_Storage_storage_offset
torch.Tensor.is_cuda = property(lambda self: self.device.type == "strict")


class Counts:
    launches = waits = 0


_counts = Counts()


@contextlib.contextmanager
def counting():
    global _counts
    _counts = Counts()
    try:
        yield _counts
    finally:
        _counts = Counts()


def _device_storage(host):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage._host = host  # keeps the memory alive; torch preserves a storage's Python object
    return storage


def _bind(tensor, host):
    if FLAGS["no_float64"] and host.dtype == torch.float64:
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
    storage = _device_storage(host.untyped_storage())
    _SET.redispatch(_CPU, tensor, storage, host.storage_offset(), host.shape, host.stride())
    return tensor


def _wrap(host):
    return _bind(torch._C._acc.create_empty_tensor((0,), host.dtype), host)


def _host(tensor):
    alias = torch.empty(0, dtype=tensor.dtype, device="cpu")
    storage = tensor.untyped_storage()._host
    _SET.redispatch(_CPU, alias, storage, tensor.storage_offset(), tensor.shape, tensor.stride())
    return alias


# Host waits inside CUDA's kernels, because the result's size or value is needed.
_SYNCS = {
    "_local_scalar_dense": 1, "nonzero": 1, "masked_select": 1, "_unique2": 1, "_unique": 1,
    "unique_consecutive": 1, "unique_dim": 1, "bincount": 2, "repeat_interleave": 2, "equal": 1,
}  # fmt: skip
_NO_LAUNCH = {"empty", "empty_strided", "resize_", "_local_scalar_dense"}
_GEMM = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1, "baddbmm_": 1}
_PRODUCTS = _GEMM | {"mv": 0, "addmv": 1, "addmv_": 1, "dot": 0}
_INDEXING = {"index", "index_put_", "_index_put_impl_"}
_SCALAR_OK = {"fill_", "masked_fill_", "index_fill_", "where"} | _INDEXING


def tf32(tensor):
    return ((tensor.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _mixed(name):
    raise RuntimeError(
        f"Expected all tensors to be on the same device, but found strict:0 and cpu! (aten.{name})"
    )


def _kernel(op):
    name = op._schema.name.split("::")[1]
    scalars_ok = name in _SCALAR_OK or torch.Tag.pointwise in op.tags or "floor_divide" in name
    tensor_places = [at for at, arg in enumerate(op._schema.arguments) if str(arg.type) == "Tensor"]
    takes_numbers = torch._C._should_allow_numbers_as_tensors(name)

    def run(*args, **kwargs):
        pairs, strangers = [], []

        def down(value):
            if isinstance(value, torch.Tensor):
                if value.is_cpu:
                    strangers.append(value)
                    return value
                pairs.append((value, alias := _host(value), alias.data_ptr()))
                return alias
            if isinstance(value, (list, tuple)):
                return [down(each) for each in value]
            return torch.device("cpu") if isinstance(value, torch.device) else value

        def up(value):
            if isinstance(value, (list, tuple)):
                return (
                    type(value)(map(up, value)) if isinstance(value, list) else (*map(up, value),)
                )
            if not isinstance(value, torch.Tensor):
                return value
            made.append(value)
            for tensor, alias, pointer in pairs:
                if alias is value:
                    if alias.data_ptr() != pointer:
                        _bind(tensor, alias)
                    elif alias.shape != tensor.shape:
                        storage = tensor.untyped_storage()
                        _SET.redispatch(
                            _CPU,
                            tensor,
                            storage,
                            alias.storage_offset(),
                            alias.shape,
                            alias.stride(),
                        )
                    return tensor
            return value if name == "copy_" else _wrap(value)

        host_args, host_kwargs = down(args), {k: down(v) for k, v in kwargs.items()}
        for at in tensor_places:  # Python numbers that torch had wrapped
            if at < len(args) and not isinstance(args[at], torch.Tensor) and not takes_numbers:
                host_args[at] = torch.tensor(
                    args[at], dtype=torch.result_type(pairs[0][1], args[at])
                )
        launch = name not in _NO_LAUNCH
        if name == "copy_":
            if strangers:
                launch = False
                _counts.waits += bool(args[0].numel())
        elif name in _INDEXING:
            if args[0].is_cpu or (name != "index" and _cpu_array(args[2])):
                _mixed(name)
            for index in args[1]:
                if index is not None and index.is_cpu:
                    _counts.waits += 1
                elif index is not None and index.dtype == torch.bool:
                    _counts.waits += 1
                    _counts.launches += 1
            if name != "index" and getattr(args[2], "is_cpu", True):
                _counts.waits += 1
        elif any(each.ndim or not scalars_ok for each in strangers):
            _mixed(name)
        if name in _SYNCS and (name != "equal" or args[0].shape == args[1].shape):
            _counts.waits += _SYNCS[name] * bool(args[0].numel())
        if name in _PRODUCTS:
            at = _PRODUCTS[name]
            left, right = host_args[at : at + 2]
            if not left.is_floating_point():
                raise RuntimeError(f'"{name}_cuda" not implemented for {left.dtype}')
            # cuBLAS serves a product with one row or column by gemv, without tensor cores.
            matrix = name in _GEMM and min(left.shape[-2], right.shape[-1]) > 1
            if FLAGS["tf32"] and matrix and left.dtype == torch.float32:
                host_args[at : at + 2] = tf32(left), tf32(right)
        if FLAGS["tf32"] and name.startswith("convolution"):
            for at in range(3 if "backward" in name else 2):
                if host_args[at].dtype == torch.float32:
                    host_args[at] = tf32(host_args[at])
        made = []
        result = up(op(*host_args, **host_kwargs))
        if launch and any(each.numel() for each in [*made, *(alias for _, alias, _ in pairs)]):
            _counts.launches += 1
        return result

    def guarded(*args, **kwargs):
        with torch._C.DisableTorchFunction():
            return run(*args, **kwargs)

    return guarded


def _cpu_array(value):
    return isinstance(value, torch.Tensor) and value.is_cpu and value.ndim > 0


def _metadata_only(op):
    def run(*args, **kwargs):
        with torch._C.DisableTorchFunction():
            return op.redispatch(_CPU, *args, **kwargs)

    return run


_library = torch.library.Library("aten", "IMPL")
_EXTRA = {"aten::copy_", "aten::convolution", "aten::convolution_backward"}
for _name in torch._C._dispatch_get_all_op_names():
    _has = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, _name)
    if not _name.startswith("aten::") or not (_name in _EXTRA or _has("CPU")):
        continue
    if _has("CompositeImplicitAutograd"):
        continue
    _packet, _, _overload = _name[6:].partition(".")
    _op = getattr(getattr(aten, _packet), _overload or "default")
    _plain = _op.is_view or _packet in ("set_", "is_set_to")
    _library.impl(_op, (_metadata_only if _plain else _kernel)(_op), "PrivateUse1")

# The backend has no allocator, so storages that torch.load and deepcopy make come from the host.
torch.serialization.register_package(
    0,
    lambda storage: None,
    lambda storage, place: _device_storage(storage) if place.startswith("strict") else None,
)
_clone = torch.UntypedStorage.clone
torch.UntypedStorage.clone = lambda self: (
    _device_storage(self._host.clone()) if self.device.type == "strict" else _clone(self)
)
