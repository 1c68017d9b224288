"""The root error, and the errors that the protocol itself raises."""

from enum import StrEnum


class Error(Exception):
    """Anything that a person must act on. The text names the cause and the remedy."""

    exit_status = 2


class UsageError(Error):
    """A path, option, key file or folder cannot be used as given."""


class MailboxError(Error):
    """`passing` says whether trying again later may help."""

    def __init__(self, text: str, passing: bool = False) -> None:
        super().__init__(text)
        self.passing = passing


class Check(StrEnum):
    """What a peer's message can fail. Each value is the id of the audit rule that reports it."""

    SIGNATURE = "R1"
    CHAIN = "R2"
    SCHEMA = "R3"
    GATE = "R6"
    REQUEST = "R12"
    RESULT = "R13"
    QUORUM = "R19"


class ProtocolError(Error):
    """A peer's message was refused. `sender` and `message` name it, where they are known."""

    exit_status = 1

    def __init__(self, rule: str, problem: str, sender: str = "", message: str = "") -> None:
        super().__init__(rule, problem, sender, message)
        self.rule, self.problem, self.sender, self.message = str(rule), problem, sender, message

    def __str__(self) -> str:
        where = (self.message or "A message") + (f" from {self.sender}" if self.sender else "")
        return f"{where} {self.problem} (rule {self.rule})."


class Unfinished(ProtocolError):
    """The log is sound as far as it goes, but has no end: the study was aborted, or is still under way."""
