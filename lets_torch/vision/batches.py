"""Read batches of images ahead, and bring them to a device in the forms that an encoder takes.

On the CPU, the threads that decode the images also resize them. An accelerator gets each image's bytes at their own
size, from pinned memory, and resizes and normalises them itself.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import groupby

import numpy as np
import torch
from torch.nn import functional

from ..devices import STEEPEST_RESIZE, empty_for_upload, pinned, upload
from ..io.images.collection import Form, Images
from ..io.images.decoding import quiet_decoders
from ..io.images.sources import Items, Stack
from .image_model import Preprocessing, input_shape

# A judgement: a larger image is reduced on the host, since a batch would hold too few of them whole.
_MOST_UPLOADED_PIXELS = 2**21


class FormedBatch:
    """A batch that the host has preprocessed, with a tensor (n, channels, height, width) for each form."""

    def __init__(self, arrays: Sequence[np.ndarray], device: torch.device) -> None:
        self.tensors = [pinned(torch.from_numpy(array), device) for array in arrays]
        self.order = np.arange(len(arrays[0]))
        self.device = device

    def on_device(self, start: int, stop: int) -> list[torch.Tensor]:
        """Return the images `order[start:stop]` in each form, as (n, channels, height, width)."""
        return [upload(tensor[start:stop], self.device) for tensor in self.tensors]


class WholeBatch:
    """A batch that the device will preprocess. It holds uint8 images at their own sizes, in one pinned buffer.

    `order` sorts the images by size, so that those of one size are resized together.
    """

    def __init__(self, images: Sequence[np.ndarray], forms: Sequence[Form], device: torch.device) -> None:
        self.forms = forms
        self.device = device
        self.order = np.array(sorted(range(len(images)), key=lambda place: images[place].shape))
        self.stacks = []
        free = empty_for_upload(sum(image.size for image in images), device)
        for shape, alike in groupby((images[place] for place in self.order), key=np.shape):
            members = list(alike)
            length = len(members) * members[0].size
            stack = free[:length].view(len(members), *shape)
            np.stack(members, out=stack.numpy())
            self.stacks.append(stack)
            free = free[length:]

    def on_device(self, start: int, stop: int) -> list[torch.Tensor]:
        """Return the images `order[start:stop]` in each form, as (n, channels, height, width)."""
        uploaded = []
        # The position in `order` of the stack's first image.
        offset = 0
        for stack in self.stacks:
            start_in_stack = max(start - offset, 0)
            stop_in_stack = max(stop - offset, 0)
            wanted = stack[start_in_stack:stop_in_stack]
            if len(wanted):
                uploaded.append(upload(wanted, self.device))
            offset += len(stack)
        return [_in_form(uploaded, form) for form in self.forms]


Batch = FormedBatch | WholeBatch


def _in_form(stacks: Sequence[torch.Tensor], form: Form) -> torch.Tensor:
    """Return the uint8 images of all `stacks`, each (n, channels, height, width), as one batch in `form`."""
    stacks = [stack.expand(-1, form.channels, -1, -1) for stack in stacks]
    if isinstance(form.prepare, Preprocessing) and form.prepare.resize:
        resized = [form.prepare.resize(stack) for stack in stacks]
        return form.prepare.normalise(torch.cat(resized))
    return torch.cat([_stretched(stack, form.height, form.width) for stack in stacks])


def _stretched(images: torch.Tensor, height: int, width: int) -> torch.Tensor:
    """Return uint8 images resized as Pillow does it: across and then down, with each pass rounded to whole levels."""
    for size in [(images.shape[2], width), (height, width)]:
        if images.shape[2:] != size:
            resized = functional.interpolate(images.float(), size, mode="bilinear", antialias=True)
            images = resized.add_(0.5).to(torch.uint8)
    return images


def resizes_on_device(images: Images, forms: Sequence[Form], device: torch.device) -> bool:
    """Return whether the device puts the images into their forms.

    The answer holds for all the images, since the two ways round differently, which must not mark some of them.
    """
    if device.type == "cpu" or images.is_deep:
        return False
    sizes = images.decoded_sizes(forms)
    longest_side = max(max(size) for size in sizes)
    are_small = all(height * width <= _MOST_UPLOADED_PIXELS for height, width in sizes)
    need_resizing = any(form.prepare or sizes != {(form.height, form.width)} for form in forms)
    if not (are_small and need_resizing):
        return False
    return all(_suits_device(form, images.channels, longest_side) for form in forms)


def _suits_device(form: Form, channels: int, longest_side: int) -> bool:
    """Return whether `_in_form` can give this form to images with so many channels, and sides up to that."""
    has_its_channels = channels in (1, form.channels)
    is_steep = longest_side > STEEPEST_RESIZE * min(input_shape(form)[1:])
    if is_steep or not has_its_channels:
        return False
    if isinstance(form.prepare, Preprocessing):
        return form.prepare.works_on_batches
    return True


@contextmanager
def read_batches(
    images: Images, forms: Sequence[Form], parts: Sequence[np.ndarray], device: torch.device
) -> Iterator[Iterator[Batch]]:
    """Yield an iterator with a batch for each of the ascending `parts` of the rows.

    Where the source allows it, the next batch is read while the caller works on this one.
    """
    batches: Iterator[Batch]
    if resizes_on_device(images, forms, device):
        batches = (WholeBatch(whole, forms, device) for whole in images.whole_batches(forms, parts))
    else:
        batches = (FormedBatch(arrays, device) for arrays in images.joint_batches(forms, parts))
    can_prefetch = not any(_is_tied_to_its_thread(source) for source in images.sources)
    if not can_prefetch:
        yield batches
        return
    # Filters of warnings belong to the process, so they are put back from here, once the thread has ended.
    with quiet_decoders(), ThreadPoolExecutor(1) as reader:
        yield _one_ahead(batches, reader)


def _is_tied_to_its_thread(source: object) -> bool:
    """Return whether only the caller's thread may read it, as may be so for a data set or a tensor's CUDA stream."""
    is_tensor = isinstance(source, Stack) and isinstance(source.values, torch.Tensor)
    return is_tensor or isinstance(source, Items)


def _one_ahead(batches: Iterator[Batch], reader: ThreadPoolExecutor) -> Iterator[Batch]:
    """Yield the batches, each once the `reader` has started on the next."""
    batch = reader.submit(next, batches, None).result()
    while batch is not None:
        coming = reader.submit(next, batches, None)
        yield batch
        batch = coming.result()
