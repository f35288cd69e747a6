"""A device called "sim" that computes on the CPU, refuses what CUDA would, and counts operations and syncs.

Importing this takes PyTorch's spare backend for the life of the process. It leans on private interfaces of torch.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
aten = torch.ops.aten
COPIES = {aten.copy_, aten._to_copy}
INDEXERS = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# On CUDA these wait for the device, to return a number or to learn a shape.
READERS = {aten._local_scalar_dense, aten._linalg_check_errors, aten.allclose, aten.equal}
READERS |= {aten.bincount, aten.masked_select, aten.nonzero, aten.repeat_interleave}
READERS |= {aten._unique, aten._unique2, aten.unique_consecutive, aten.unique_dim}


class Remote(torch.Tensor):
    """Claims to be on the device, and keeps its values in `local`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset(), "dtype": local.dtype}
        remote = torch.Tensor._make_wrapper_subclass(cls, local.shape, device=torch.device("sim", 0), **layout)
        remote.local = local
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Watch().__torch_dispatch__(operation, types, args, kwargs)

    def __tensor_flatten__(self):
        return ["local"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return Remote(parts["local"])

    def __repr__(self):
        return f"Remote({self.local!r})"

    def tolist(self):
        return self.cpu().tolist()


def localised(value):
    return value.local if isinstance(value, Remote) else value


def refuse_mixing(operation, args, kwargs):
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} was given a CPU generator")
    # Indices may stay on the host, and so may scalars.
    exempt = operation.overloadpacket in INDEXERS and isinstance(args[0], Remote)
    operands = tree_leaves((args[0], args[2:]) if exempt else (args, kwargs))
    on_host = [value for value in operands if isinstance(value, torch.Tensor) and not isinstance(value, Remote)]
    if any(value.ndim or (operation._schema.is_mutable and value is args[0]) for value in on_host):
        raise RuntimeError(f"{operation} mixes tensors of the device and the host")


class Watch(TorchDispatchMode):
    syncs = operations = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, family = kwargs or {}, operation.overloadpacket
        reads = any(isinstance(value, Remote) for value in tree_leaves((args, kwargs)))
        lands = kwargs["device"].type == "sim" if kwargs.get("device") else reads
        if not reads and not lands:
            return operation(*args, **kwargs)
        self.operations += 1
        if family is aten.copy_:
            lands, reads = (isinstance(value, Remote) for value in args[:2])
        if reads and family not in COPIES:
            refuse_mixing(operation, args, kwargs)
        masks = family in INDEXERS and any(isinstance(at, Remote) and at.dtype == torch.bool for at in args[1])
        fills = masks and family is not aten.index and not isinstance(args[2], Remote)
        self.syncs += reads and (not lands or family in READERS or (masks and not fills))
        local_args, local_kwargs = tree_map(localised, (args, kwargs))
        answer = operation(*local_args, **(local_kwargs | ({"device": "cpu"} if kwargs.get("device") else {})))
        if not lands:
            return answer
        answer = tree_map(lambda value: Remote(value) if isinstance(value, torch.Tensor) else value, answer)
        aliases = reads or operation._schema.is_mutable
        return return_and_correct_aliasing(operation, args, kwargs, answer) if aliases else answer


def blank(size, dtype=None, **_):
    return Remote(torch.empty(size, dtype=dtype))


def blank_strided(size, stride, dtype=None, **_):
    return Remote(torch.empty_strided(size, stride, dtype=dtype))


def copy_across(source, target, non_blocking=False):
    localised(target).copy_(localised(source))
    return target


# torch.tensor(..., device=...) goes past Python's dispatch, straight to the backend.
kernels = torch.library.Library("aten", "IMPL")
for name, function in {"empty.memory_format": blank, "empty_strided": blank_strided, "_copy_from": copy_across}.items():
    kernels.impl(name, function, "PrivateUse1")
