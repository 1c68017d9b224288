"""What each kind of mailbox provides."""

from abc import ABC, abstractmethod

TIMEOUT = 60
# Every party has an account of its own. As in any shared temporary folder, each may add files but remove only its own.
FILE_MODE, FOLDER_MODE, PARENT_MODE = 0o644, 0o1777, 0o755
RIGHTS = "Check the address, and your credentials and rights."


class NoFolder(Exception):
    """The mailbox's folder is not there, or not yet, or not just now."""


class Store(ABC):
    """One connection, made from the mailbox's address. It raises its library's own errors."""

    @abstractmethod
    def __init__(self, url: str) -> None: ...

    @staticmethod
    @abstractmethod
    def remedy(error: Exception) -> str:
        """What a person must do about the error. It is empty if the fault may pass by itself."""

    @abstractmethod
    def create(self) -> None: ...

    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def get(self, name: str, limit: int) -> bytes | None: ...

    @abstractmethod
    def put(self, name: str, data: bytes) -> None: ...

    @abstractmethod
    def close(self) -> None: ...
