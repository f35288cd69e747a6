"""A device called "sim" that computes on the CPU, refuses what CUDA would, and counts operations and syncs.

Importing this takes PyTorch's spare backend for the life of the process. It leans on private interfaces of torch.
"""

import math
import os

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
# CUDA adds with atomics here, in no fixed order. See the docs of torch.use_deterministic_algorithms.
SCATTERED_SUMS = {aten.index_add, aten.index_add_, aten.scatter_add, aten.scatter_add_}
SCATTERED_SUMS |= {aten.scatter_reduce, aten.scatter_reduce_}
FILTER_WIDTHS = {aten._upsample_bilinear2d_aa: 2, aten._upsample_bicubic2d_aa: 4}
SHARED_MEMORY = 48 * 1024
# The process that first used the device.
owner = []
# Those that are counting.
watches = []


class Remote(torch.Tensor):
    """Claims to be on the device, and keeps its values in `local`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset(), "dtype": local.dtype}
        # A view of an ordinary tensor stays ordinary, even in inference mode.
        with torch.inference_mode(local.is_inference()):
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

    def __reduce_ex__(self, protocol):
        """A GPU's tensors are saved as plain ones too."""
        return self.local.__reduce_ex__(protocol)

    def __repr__(self):
        return f"Remote({self.local!r})"

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert sim:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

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


def refuse_forks():
    owner.extend([] if owner else [os.getpid()])
    if owner != [os.getpid()]:
        raise RuntimeError("Cannot re-initialize the device in a forked subprocess")


def refuse_unordered_sums(operation, args):
    """Sums of whole numbers are the same in any order, and so are those of a single term."""
    family = operation.overloadpacket
    if family in SCATTERED_SUMS and (len(args) < 5 or args[4] in ("sum", "mean")):
        places, terms = args[2].sort(args[1] if args[2].ndim > 1 else -1).values, args[3]
        collides = (places.diff(dim=args[1] if places.ndim > 1 else -1) == 0).any()
    elif family in (aten.cumsum, aten.cumsum_) or (family is aten.bincount and len(args) > 1 and args[1] is not None):
        collides, terms = True, args[family is aten.bincount]
    else:
        return
    if collides and terms.is_floating_point() and not torch.equal(terms, terms.round()):
        raise RuntimeError(f"{operation} would add floats in no fixed order")


def refuse_wide_filters(operation, args):
    """By the count in PyTorch's UpSampleBilinear2d.cu, for the smallest block."""
    if operation.overloadpacket in FILTER_WIDTHS:
        scales = (max(1, old / new) for old, new in zip(args[0].shape[-2:], args[1], strict=True))
        height, width = (2 * math.ceil(FILTER_WIDTHS[operation.overloadpacket] * scale / 2) + 1 for scale in scales)
        if (32 * width + 33 * height) * args[0].element_size() > SHARED_MEMORY:
            raise RuntimeError("Please reduce the scale factor. Too much shared memory required")


def is_blocking_upload(family, args, kwargs, lands):
    """Unless told otherwise, CUDA's copy from the host waits for all queued work. So does one of the host's indices."""
    if family in INDEXERS:
        return any(isinstance(at, torch.Tensor) and not isinstance(at, Remote) and at.ndim for at in args[1])
    if family not in COPIES or not lands:
        return False
    source = args[1] if family is aten.copy_ else args[0]
    non_blocking = kwargs.get("non_blocking") or (len(args) > 2 and args[2])
    return not isinstance(source, Remote) and not non_blocking


class Watch(TorchDispatchMode):
    syncs = operations = 0

    def __enter__(self):
        watches.append(self)
        return super().__enter__()

    def __exit__(self, *details):
        watches.remove(self)
        return super().__exit__(*details)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, family = kwargs or {}, operation.overloadpacket
        reads = any(isinstance(value, Remote) for value in tree_leaves((args, kwargs)))
        lands = kwargs["device"].type == "sim" if kwargs.get("device") else reads
        if not reads and not lands:
            return operation(*args, **kwargs)
        refuse_forks()
        self.operations += 1
        if family is aten.copy_:
            lands, reads = (isinstance(value, Remote) for value in args[:2])
        if reads and family not in COPIES:
            refuse_mixing(operation, args, kwargs)
        masks = family in INDEXERS and any(isinstance(at, Remote) and at.dtype == torch.bool for at in args[1])
        fills = masks and family is not aten.index and not isinstance(args[2], Remote)
        self.syncs += reads and (not lands or family in READERS or (masks and not fills))
        self.syncs += is_blocking_upload(family, args, kwargs, lands)
        local_args, local_kwargs = tree_map(localised, (args, kwargs))
        refuse_unordered_sums(operation, local_args)
        refuse_wide_filters(operation, local_args)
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
    for watch in watches:
        watch.syncs += isinstance(target, Remote) and not isinstance(source, Remote) and not non_blocking
    localised(target).copy_(localised(source))
    return target


# torch.tensor(..., device=...) goes past Python's dispatch, straight to the backend.
kernels = torch.library.Library("aten", "IMPL")
for name, function in {"empty.memory_format": blank, "empty_strided": blank_strided, "_copy_from": copy_across}.items():
    kernels.impl(name, function, "PrivateUse1")
