"""The one way to write a file: whole, or not at all."""

import errno
import io
import os
import re
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_DESCRIPTOR = re.compile(r"/(?:dev|proc/\d+)/fd/(\d+)")
# Linux follows no more links than this either.
_MOST_LINKS = 40


@contextmanager
def whole_file(path: str | Path) -> Iterator[IO[bytes]]:
    """Yield a binary file whose content reaches `path` only if the block ends without an error."""
    try:
        target = _behind_links(Path(path))
        writing = _replacing if _is_replaceable(target) else _in_one_write
        with writing(target) as file:
            yield file
    except OSError as error:
        if error.errno is None:
            raise
        # The system's own message names no file, or the draft.
        raise OSError(error.errno, f"{path} could not be written: {error.strerror}.") from error


def draft_beside(path: Path) -> Path:
    """Return a new hidden name on the same disk as `path`, from which a rename is atomic."""
    # The name is cut so that the draft's stays within the disk's limit.
    return path.parent / f".{path.name[:50]}.{secrets.token_hex(4)}.partial"


def sync_folder(folder: Path) -> None:
    """Put the renames in a folder on the disk."""
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _behind_links(path: Path) -> Path:
    """Return the file that `path` leads to.

    Stop at a descriptor, such as /dev/stdout's, since the shell may be appending to the file behind it.
    """
    for _ in range(_MOST_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        if _DESCRIPTOR.fullmatch(str(path)) or not path.is_symlink():
            return path
        path = path.parent / path.readlink()
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))


def _is_replaceable(target: Path) -> bool:
    """Return whether a draft may be renamed over `target`: not over a pipe, a device, or what is write-protected."""
    if _DESCRIPTOR.fullmatch(str(target)):
        return False
    if not target.exists():
        return True
    return target.is_file() and os.access(target, os.W_OK) and os.access(target.parent, os.W_OK)


@contextmanager
def _in_one_write(target: Path) -> Iterator[IO[bytes]]:
    """Yield a buffer, and write it into `target` once it is complete."""
    content = io.BytesIO()
    yield content
    descriptor = _DESCRIPTOR.fullmatch(str(target))
    destination = os.dup(int(descriptor[1])) if descriptor else target
    with open(destination, "wb") as file:
        file.write(content.getbuffer())


@contextmanager
def _replacing(target: Path) -> Iterator[IO[bytes]]:
    """Yield a draft, and rename it over `target` once it is on the disk."""
    draft = draft_beside(target)
    try:
        with draft.open("xb") as file:
            if target.exists():
                _copy_rights(target.stat(), draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            draft.replace(target)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            # A single file that is mounted into a container cannot be renamed over.
            shutil.copyfile(draft, target)
        # The file is in place, and some network disks cannot sync a folder.
        with suppress(OSError):
            sync_folder(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def _copy_rights(old: os.stat_result, draft: Path) -> None:
    """Give the draft the old file's group, owner and permissions, as far as the user and the disk allow."""
    if os.name == "posix":
        # The group comes first and alone, since only root may change the owner.
        for owner in (-1, old.st_uid):
            with suppress(OSError):
                os.chown(draft, owner, old.st_gid)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))
