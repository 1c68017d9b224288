"""Reading and writing stored files: whole or not at all, and with a format version."""

import errno
import json
import os
import secrets
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar, get_args

from pydantic import BaseModel

from protocol.errors import UsageError

WINDOWS = os.name == "nt"
MAX_STORED_BYTES = 256 << 20
M = TypeVar("M", bound=BaseModel)
T = TypeVar("T")
PATIENCE = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)  # seconds, between tries at a file that another program holds


def _codes(names: str) -> set[int]:
    return {getattr(errno, name) for name in names.split() if hasattr(errno, name)}


_UNSUPPORTED = _codes("EINVAL ENOTSUP EOPNOTSUPP ENOSYS ENOTTY EBADF EPERM EACCES")
_PASSING = _codes(
    "ESTALE EHOSTDOWN EHOSTUNREACH ENETDOWN ENETUNREACH ENETRESET ENOTCONN EADDRNOTAVAIL ENOLINK ECOMM EREMOTEIO EIO "
    "ENODEV ENXIO EAGAIN EBUSY ETXTBSY ENOSPC EDQUOT EMFILE ENFILE"
)
# Windows' own numbers: a drive that is not ready, a file in use, and a share or a network that has gone.
_PASSING_ON_WINDOWS = {21, 32, 33, 51, 53, 54, 55, 58, 59, 64, 67, 71, 121, 240, 1222, 1225, 1231, 1232, 1236}
_PASSING_ON_WINDOWS |= {362, 386, 388, 389, 395, 404, 426}  # a cloud drive that is not running, or cannot be reached


class RenameRefused(PermissionError):
    """A new file was written, but could not be given its name."""


def may_pass(error: BaseException) -> bool:
    """Whether this is a fault of a disk or a network that may be gone at the next try."""
    if not isinstance(error, OSError):
        return False
    # Opening or reading through Windows' C library turns a dropped share, or an absent OneDrive file, into EINVAL.
    number = getattr(error, "winerror", None)
    on_windows = number in _PASSING_ON_WINDOWS or (WINDOWS and not number and error.errno == errno.EINVAL)
    return isinstance(error, RenameRefused | ConnectionError | TimeoutError) or error.errno in _PASSING or on_windows


def patiently(action: Callable[[], T]) -> T:
    """A virus scanner holds each new file for a moment, and Windows reports that as a lack of permission."""
    for pause in PATIENCE:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


@contextmanager
def _if_supported() -> Iterator[None]:
    """Shares and memory sticks may keep no modes, or be unable to flush."""
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def permit(path: Path, mode: int) -> None:
    """Add these bits to the mode, whatever the umask."""
    with _if_supported():
        path.chmod(stat.S_IMODE(path.stat().st_mode) | mode)


def write_in_place(path: Path, data: bytes, flags: int, mode: int = 0o666, permit_also: int = 0) -> None:
    """It does not follow a link, or wait at a pipe, that another account has left under the name."""
    for name in ("O_WRONLY", "O_CREAT", "O_BINARY", "O_NOFOLLOW", "O_NONBLOCK"):
        flags |= getattr(os, name, 0)
    with os.fdopen(os.open(path, flags, mode), "wb") as file:
        if permit_also:
            permit(path, permit_also)
        file.write(data)
        file.flush()
        with _if_supported():
            os.fsync(file.fileno())


def write_durably(path: Path, data: bytes, *, private: bool = False, permit_also: int = 0) -> None:
    """After a crash or on a full disk, `path` holds either what it held before or all of `data`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        write_in_place(partial, data, os.O_EXCL, 0o600 if private else 0o666, permit_also)
        try:
            patiently(lambda: partial.replace(path))
        except OSError as error:
            if not (isinstance(error, PermissionError) or error.errno in _codes("ENOSYS ENOTSUP EOPNOTSUPP")):
                raise
            why = "Another program holds the file, or this account or this drive cannot rename files in its folder"
            raise RenameRefused(error.errno, why, str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()
    if os.name == "posix":  # the new name is durable only once its folder is
        with _if_supported():
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def latest_format(model: type[BaseModel]) -> int:
    """Each kind of file has a format of its own, which rises only when its layout changes."""
    return int(max(get_args(model.model_fields["format"].annotation)))


def newer_format(what: str, found: int, latest: int) -> str:
    return f"{what} has format {found}, but this secure-fedcr reads formats up to {latest}. Install a newer release"


def save(path: Path, record: BaseModel, *, private: bool = False) -> None:
    write_durably(path, record.model_dump_json(indent=1).encode() + b"\n", private=private)


def load(path: Path, model: type[M], what: str) -> M:
    """The record that `save` wrote to `path`. `what` names the kind of file, as in "a key file"."""
    try:
        with path.open("rb") as file:
            text = file.read(MAX_STORED_BYTES).decode("utf-8-sig")
        found = json.loads(text)["format"]
        if isinstance(found, int) and found > latest_format(model):
            raise UsageError(newer_format(str(path), found, latest_format(model)) + ".")
        return model.model_validate_json(text)
    except OSError as error:
        if may_pass(error):
            raise
        raise UsageError(f"Cannot read {path}: {error.strerror}. Give the path of {what}.") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise UsageError(f"{path} is not {what}, or it is damaged. Check the path, or restore the file.") from None
