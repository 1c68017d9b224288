"""Reading and writing stored files: whole or not at all, and with a format version."""

import json
import os
import secrets
from pathlib import Path
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError

from protocol.errors import UsageError

MAX_STORED_BYTES = 256 << 20
M = TypeVar("M", bound=BaseModel)


def write_durably(path: Path, data: bytes, *, private: bool = False) -> None:
    """After a crash or on a full disk, `path` holds either what it held before or all of `data`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        with os.fdopen(os.open(partial, flags, 0o600 if private else 0o666), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # the new name is durable only once its folder is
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
        raise UsageError(f"Cannot read {path}: {error.strerror}. Give the path of {what}.") from None
    except (ValueError, ValidationError, KeyError, TypeError, RecursionError):
        raise UsageError(f"{path} is not {what}, or it is damaged. Check the path, or restore the file.") from None
