"""~/.ssh/config, read as OpenSSH reads it.

asyncssh splits a line as a shell does. So it drops backslashes, and takes a comment at the end for more values. It is
therefore given a copy in which every word is quoted.
"""

import os
import re
import shlex
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

import asyncssh

from protocol.errors import MailboxError

CONFIG = "SECURE_FEDCR_SSH_CONFIG"
# asyncssh does not keep RevokedHostKeys. It keeps this one, which is of no use to a connection that has no shell.
REVOKED = "RemoteCommand"
_DEEPEST = 16  # of included files, as in OpenSSH
_WORD = re.compile(r"""(?:\\["'\\ ]|"(?:\\["'\\]|[^"])*"|'(?:\\["'\\]|[^'])*'|[^\s"'])+""")


def _words(text: str) -> Iterator[str]:
    for word in _WORD.findall(text):
        if word.startswith("#"):
            return
        yield re.sub(r"""\\(["'\\ ])|"([^"]*)"|'([^']*)'""", lambda found: "".join(found.groups("")), word)


def _included(patterns: Sequence[str]) -> Iterator[Path]:
    for pattern in patterns:
        path = Path("~/.ssh").expanduser() / Path(pattern).expanduser()
        yield from filter(Path.is_file, sorted(Path(path.anchor).glob(str(path.relative_to(path.anchor)))))


def _copy(path: Path, folder: Path, depth: int = 0) -> Path:
    if depth > _DEEPEST:
        raise ValueError(f"{path} includes itself")
    lines = []
    for line in path.read_text("utf-8-sig", "replace").splitlines():
        key, rest = re.match(r"\s*(\w*)\s*=?\s*(.*)", line).groups()  # type: ignore[union-attr]
        words = list(_words(rest))
        if key.lower() == "include":
            words = [str(_copy(own, folder, depth + 1)) for own in _included(words)]
        if key.lower() == "revokedhostkeys":
            line = f"{REVOKED} {shlex.join(words)}"
        elif key.lower() != "proxycommand":  # which is for a shell, and stays as it is
            line = f"{key} {shlex.join(words)}" if key and words and key.lower() != REVOKED.lower() else ""
        lines.append(line)
    copy = folder / f"{len(list(folder.iterdir()))}-{path.name}"
    copy.write_text("\n".join(lines), errors="replace")
    return copy


def copies(folder: Path) -> list[Path]:
    """The configuration to give asyncssh, written into `folder`. There is none if the variable says `none`."""
    named, default = os.environ.get(CONFIG, ""), Path("~/.ssh/config").expanduser()
    if named.lower() == "none" or not (named or os.access(default, os.R_OK)):
        return []
    try:
        return [_copy(Path(named).expanduser() if named else default, folder)]
    except OSError as error:
        raise MailboxError(
            f"{error.filename} cannot be read ({error.strerror}). Mend it, or set {CONFIG}=none."
        ) from None


def revoked_keys(setting: str, trusted: Sequence[asyncssh.SSHKey], folder: Path) -> tuple[list[asyncssh.SSHKey], bool]:
    """The keys that RevokedHostKeys revokes, and whether that is certainly all. The file must be there."""
    names = shlex.split(setting)
    if not names or names[0].lower() == "none":
        return [], True
    try:
        if not (data := (path := Path(names[0]).expanduser()).read_bytes()).startswith(b"SSHKRL"):
            lines = [line.strip() for line in data.splitlines()]
            return [asyncssh.import_public_key(line) for line in lines if line and not line.startswith(b"#")], True

        def is_revoked(key: asyncssh.SSHKey) -> bool:
            key.write_public_key(folder / "key.pub")
            query = ["ssh-keygen", "-Q", "-f", str(path.resolve()), str(folder / "key.pub")]
            return subprocess.run(query, capture_output=True, check=False).returncode != 0

        return list(filter(is_revoked, trusted)), False
    except (OSError, ValueError) as error:
        raise MailboxError(
            f"The revoked host keys in {names[0]} cannot be read ({error}), so no server is trusted. Mend that file. A "
            "binary list needs OpenSSH's ssh-keygen."
        ) from None
