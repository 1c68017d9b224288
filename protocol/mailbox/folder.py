"""A mailbox in a folder, which is usually on a network share."""

import os
import stat
from pathlib import Path

from protocol import files
from protocol.mailbox.store import FILE_MODE, FOLDER_MODE, PARENT_MODE, NoFolder, Store


def _is_file(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_file()
    except OSError as error:  # a stray link may loop, or lead where this account may not go
        if files.may_pass(error):
            raise
        return False


class Folder(Store):
    def __init__(self, url: str) -> None:
        self._root, self._may_rename = Path(url), True

    @staticmethod
    def remedy(error: Exception) -> str:
        if isinstance(error, FileNotFoundError) or files.may_pass(error):
            return ""
        return "Check the path, and that your account has the rights to list, read and add files there."

    def _path(self, name: str = "") -> Path:
        if not self._root.exists():
            raise NoFolder
        return self._root / name

    def create(self) -> None:
        for folder in (*reversed(self._root.parents), self._root):
            if not folder.exists():
                folder.mkdir(exist_ok=True)
                files.permit(folder, FOLDER_MODE if folder == self._root else PARENT_MODE)

    def names(self) -> list[str]:
        with os.scandir(self._path()) as found:
            return [entry.name for entry in found if _is_file(entry)]

    def get(self, name: str, limit: int) -> bytes | None:
        path = self._path(name)
        try:
            about = path.stat()
            if not stat.S_ISREG(about.st_mode) or about.st_size > limit:
                return None
            with files.patiently(lambda: path.open("rb")) as file:
                return file.read(about.st_size)
        except FileNotFoundError:
            return None

    def put(self, name: str, data: bytes) -> None:
        path = self._path(name)
        if self._may_rename:
            try:
                return files.write_durably(path, data, permit_also=FILE_MODE)
            except files.RenameRefused:  # on NTFS, renaming takes the right to delete
                self._may_rename = False
        files.write_in_place(path, data, os.O_TRUNC, permit_also=FILE_MODE)
        return None

    def close(self) -> None:
        """Nothing is held open."""
