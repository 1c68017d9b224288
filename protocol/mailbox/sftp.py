"""A mailbox on an SFTP server. Paths are bytes here, since a stray file's name need not be UTF-8."""

import asyncio
import socket
import stat
import threading
from collections.abc import Awaitable
from contextlib import suppress
from pathlib import PurePosixPath
from typing import TypeVar, cast
from urllib.parse import unquote

import asyncssh

from protocol import files
from protocol.mailbox import ssh
from protocol.mailbox.ssh_config import CONFIG
from protocol.mailbox.store import FILE_MODE, FOLDER_MODE, PARENT_MODE, RIGHTS, TIMEOUT, NoFolder, Store

T = TypeVar("T")
SLOWEST = 10_000  # bytes a second
_FILES = (asyncssh.FILEXFER_TYPE_REGULAR, asyncssh.FILEXFER_TYPE_UNKNOWN)  # some servers give no permissions
_ABSENT = (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath)
_PASSING = (
    socket.gaierror,  # a mistyped name looks the same as a network that is down
    asyncssh.ConnectionLost,
    asyncssh.MACError,
    asyncssh.SFTPConnectionLost,
    asyncssh.SFTPNoConnection,
    asyncssh.SFTPFailure,  # all that OpenSSH says of a full disk
    asyncssh.SFTPNoSpaceOnFilesystem,
    asyncssh.SFTPQuotaExceeded,
    asyncssh.SFTPLockConflict,
    *_ABSENT,
)


class Sftp(Store):
    """The connection lives on a thread of its own, where it answers the server between one step and the next."""

    def __init__(self, url: str) -> None:
        self._root = PurePosixPath(unquote("".join(url.partition("://")[2].partition("/")[1:])))  # with any # or ?
        self._connection: asyncssh.SSHClientConnection | None = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._connection = self._wait(ssh.connect(url))
            self._sftp = self._wait(self._connection.start_sftp_client(path_encoding=None))
        except BaseException:
            self.close()
            raise

    @staticmethod
    def remedy(error: Exception) -> str:
        if isinstance(error, asyncssh.PermissionDenied):
            return f"Check the user's name and your credentials: {ssh.KEY}, {ssh.PASSWORD}, or your SSH agent."
        if isinstance(error, ValueError):
            return f"Check ~/.ssh/config, which {CONFIG}=none passes over, and that your keys are in OpenSSH's format."
        if isinstance(error, asyncssh.KeyExchangeFailed):
            return "Ask the server's owner which algorithms it offers, and allow one in ~/.ssh/config."
        code = getattr(error, "code", None)
        sent_away = isinstance(error, asyncssh.DisconnectError) and code in (
            asyncssh.DISC_BY_APPLICATION,
            asyncssh.DISC_TOO_MANY_CONNECTIONS,
        )
        closed = isinstance(error, asyncssh.ChannelOpenError) and code in (
            asyncssh.OPEN_CONNECT_FAILED,
            asyncssh.OPEN_RESOURCE_SHORTAGE,
        )
        no_address_answers = type(error) is OSError and error.errno is None  # asyncio's sum of several refusals
        passing = sent_away or closed or no_address_answers or isinstance(error, _PASSING) or files.may_pass(error)
        return "" if passing else RIGHTS

    def _wait(self, work: Awaitable[T], size: int = 0) -> T:
        limited = asyncio.wait_for(work, TIMEOUT + size / SLOWEST)
        return asyncio.run_coroutine_threadsafe(limited, self._loop).result()

    def _path(self, name: str = "") -> bytes:
        return str(self._root / name).encode()

    async def _permit(self, path: bytes, mode: int) -> None:
        """Some servers keep no modes, do not let them be set, or show a file only once it is closed."""
        with suppress(asyncssh.SFTPError):
            had = (await self._sftp.stat(path)).permissions or 0
            if had & mode != mode:
                await self._sftp.chmod(path, stat.S_IMODE(had) | mode)

    def create(self) -> None:
        missing = []
        for folder in (self._root, *self._root.parents):
            if self._wait(self._sftp.exists(str(folder).encode())):
                break
            missing.append(str(folder).encode())
        for path in reversed(missing):
            self._wait(self._sftp.mkdir(path))
            self._wait(self._permit(path, FOLDER_MODE if path == self._path() else PARENT_MODE))

    def names(self) -> list[str]:
        try:
            found = self._wait(self._sftp.readdir(self._path()))
        except _ABSENT:
            raise NoFolder from None
        names = (cast(bytes, entry.filename) for entry in found if entry.attrs.type in _FILES)
        return [name.decode(errors="replace") for name in names if name not in (b".", b"..")]

    def get(self, name: str, limit: int) -> bytes | None:
        async def read(size: int) -> bytes:
            async with self._sftp.open(self._path(name), "rb") as file:
                data = b""
                while len(data) < size and (more := cast(bytes, await file.read(size - len(data), len(data)))):
                    data += more
                return data

        with suppress(*_ABSENT):
            about = self._wait(self._sftp.stat(self._path(name)))
            if about.type in _FILES and (size := about.size or 0) <= limit:
                return self._wait(read(size), size)
        return None

    def put(self, name: str, data: bytes) -> None:
        async def write() -> None:
            async with self._sftp.open(self._path(name), "wb") as file:
                # The mode comes first: a file that is whole is never sent again, so it must be readable by then.
                await self._permit(self._path(name), FILE_MODE)
                await file.write(data)

        try:
            self._wait(write(), len(data))
        except _ABSENT:
            raise NoFolder from None

    def close(self) -> None:
        async def hang_up() -> None:
            if self._connection:
                self._connection.close()
                await self._connection.wait_closed()
            if others := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(others, timeout=0.1)

        with suppress(Exception):
            asyncio.run_coroutine_threadsafe(hang_up(), self._loop).result(5)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
