"""One flat folder of files that all parties can reach: a shared folder, S3 or SFTP. It only moves bytes."""

import errno
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from protocol import files
from protocol.errors import Error, UsageError

PAUSES = (0.5, 2.0)  # seconds, between tries
TIMEOUT = 60
T = TypeVar("T")
# By name, since the libraries that define them are optional.
_LASTING = {"PermissionError", "FileNotFoundError", "NotADirectoryError", "FileExistsError", "IsADirectoryError"}
_LASTING |= {"AuthenticationException", "NoCredentialsError", "ProfileNotFound", "ParamValidationError", "ValueError"}


class MailboxError(Error):
    """`passing` says whether trying again later may help."""

    def __init__(self, text: str, passing: bool = False) -> None:
        super().__init__(text)
        self.passing = passing


def normalise(url: str) -> str:
    """The mailbox's address as it is stored: a folder's absolute path, or an s3:// or sftp:// URL."""
    scheme, separator, rest = url.partition("://")
    if url and not separator:
        return str(Path(url).expanduser().resolve())
    if scheme == "file":
        from urllib.request import url2pathname

        return str(Path(url2pathname(rest)).resolve())
    try:
        parts = urlsplit(url)
        valid = scheme in ("s3", "sftp") and parts.hostname and "://" not in rest and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise UsageError("A mailbox is a folder, s3://bucket/path or sftp://user@host:port/path.")
    if parts.password:
        raise UsageError("Leave the password out of the URL, which is stored. Set SECURE_FEDCR_SSH_PASSWORD instead.")
    return url.rstrip("/")


def _sftp(url: str) -> Any:
    import paramiko
    from fsspec.implementations.sftp import SFTPFileSystem

    logging.getLogger("paramiko").addHandler(logging.NullHandler())
    parts, key = urlsplit(url), os.environ.get("SECURE_FEDCR_SSH_KEY")
    known = Path(os.environ.get("SECURE_FEDCR_KNOWN_HOSTS", "~/.ssh/known_hosts")).expanduser()
    untrusted = MailboxError(
        f"The host key of {parts.hostname} is not the one in {known}, so nothing was sent. Ask the server's owner for "
        "its fingerprint, and connect once with `sftp` to check and record it."
    )

    class Refuse(paramiko.MissingHostKeyPolicy):
        def missing_host_key(self, *_: object) -> None:
            raise untrusted

    class Verified(SFTPFileSystem):  # type: ignore[misc]
        """fsspec's own class reads no known_hosts file, and by default trusts any host key."""

        def _connect(self) -> None:
            self.client = client = paramiko.SSHClient()
            if known.exists():
                client.load_system_host_keys(str(known))
            client.set_missing_host_key_policy(Refuse())
            password = os.environ.get("SECURE_FEDCR_SSH_PASSWORD")
            try:
                client.connect(
                    self.host,
                    parts.port or 22,
                    unquote(parts.username or "") or None,
                    password,
                    key_filename=key,
                    allow_agent=not (key or password),
                    look_for_keys=not (key or password),
                    timeout=TIMEOUT,
                )
            except Exception as error:
                client.close()
                raise untrusted if isinstance(error, paramiko.BadHostKeyException) else error from None
            self.ftp = client.open_sftp()
            if channel := self.ftp.get_channel():
                channel.settimeout(TIMEOUT)

    return Verified(parts.hostname, skip_instance_cache=True)


def _s3(_: str) -> Any:
    from s3fs import S3FileSystem

    return S3FileSystem(skip_instance_cache=True, use_listings_cache=False)  # a cached listing would hide new files


def _folder(_: str) -> Any:
    from fsspec.implementations.local import LocalFileSystem

    return LocalFileSystem()


class Mailbox:
    """It connects when first used, and again after a passing error."""

    def __init__(self, url: str) -> None:
        self.url, self._system = normalise(url), None
        self.scheme = self.url.partition("://")[0] if "://" in self.url else ""
        self._root = {"": self.url, "s3": self.url[5:], "sftp": unquote(urlsplit(self.url).path) or "."}[self.scheme]

    def close(self) -> None:
        if self._system and self.scheme == "sftp":
            self._system.client.close()
        self._system = None

    def _attempt(self, action: Callable[[Any], T]) -> T:
        if not self.scheme and not Path(self._root).is_dir():
            raise MailboxError(f"There is no folder {self.url}. Check the mailbox's path, or mount its drive.", True)
        pauses = iter(PAUSES)
        while True:
            try:
                self._system = self._system or {"": _folder, "s3": _s3, "sftp": _sftp}[self.scheme](self.url)
                return action(self._system)
            except ImportError:
                raise UsageError(f'This mailbox needs an extra: pip install ".[{self.scheme}]"') from None
            except Error:
                raise
            except Exception as error:  # each back end has a family of errors of its own
                self.close()
                kinds = {kind.__name__ for kind in type(error).__mro__}
                lasting = (
                    kinds & _LASTING or getattr(error, "errno", 0) == errno.EROFS or "No authentication" in str(error)
                )
                if lasting or (pause := next(pauses, None)) is None:
                    remedy = "Check the address, and your credentials and rights." if lasting else "Nothing was lost."
                    why = str(error).rstrip(".") or type(error).__name__
                    raise MailboxError(f"The mailbox {self.url} cannot be used: {why}. {remedy}", not lasting) from None
                time.sleep(pause)

    def create(self) -> None:
        """For whoever starts a study. Nobody else makes a folder: it would hide a mistyped path or a lost drive."""
        if not self.scheme:
            Path(self._root).mkdir(parents=True, exist_ok=True)
        self.names()

    def names(self) -> list[str]:
        """The regular files. On a server, a folder that does not exist yet is empty."""

        def listing(system: Any) -> list[str]:
            with suppress(FileNotFoundError):
                found = system.ls(self._root, detail=True)
                return sorted(entry["name"].rpartition("/")[2] for entry in found if entry["type"] == "file")
            return []

        return self._attempt(listing)

    def get(self, name: str, limit: int) -> bytes | None:
        """None if it is gone, is no regular file, or is larger than `limit`."""

        def read(system: Any) -> bytes | None:
            with suppress(FileNotFoundError):
                about = system.info(path := f"{self._root}/{name}")
                if about["type"] == "file" and about["size"] <= limit:
                    return bytes(system.cat_file(path, start=0, end=about["size"])) if about["size"] else b""
            return None

        return self._attempt(read)

    def put(self, name: str, data: bytes) -> None:
        """In a folder and on S3 the file appears whole. Over SFTP it may be seen in part."""

        def write(system: Any) -> None:
            path = f"{self._root}/{name}"
            if not self.scheme:
                files.write_durably(Path(path), data)
                with suppress(PermissionError):  # other parties read it from other accounts
                    Path(path).chmod(0o644)
                return
            if self.scheme == "sftp":
                system.makedirs(self._root, exist_ok=True)
            system.pipe_file(path, data)

        self._attempt(write)


@contextmanager
def open_mailbox(url: str) -> Iterator[Mailbox]:
    mailbox = Mailbox(url)
    try:
        yield mailbox
    finally:
        mailbox.close()
