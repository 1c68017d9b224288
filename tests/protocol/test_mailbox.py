import errno
import os
from pathlib import Path, PureWindowsPath

import pytest

from protocol import files
from protocol.errors import UsageError
from protocol.mailbox import MailboxError, file_path, normalise, open_mailbox
from tests.faults import failing, mode
from tests.studies import posix_only

pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.mark.parametrize("kind", ["folder", "s3_mailbox", "sftp_mailbox"])
def test_one_party_sees_at_once_what_another_puts(request, tmp_path, kind):
    url = str(tmp_path / "new [folder]") if kind == "folder" else request.getfixturevalue(kind)[0]
    large = os.urandom(300_000)
    with open_mailbox(url) as one, open_mailbox(url) as other:
        one.create()
        assert other.names() == [] and other.get("a", 9) is None
        for data in (b"first", large, b""):
            one.put("a", data)
            assert other.names() == ["a"] and other.get("a", len(data)) == data
        one.put("b", large)
        assert other.names() == ["a", "b"] and other.get("b", 1000) is None


@posix_only
def test_what_is_no_regular_file_is_passed_over(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "link").symlink_to("nowhere")
    (tmp_path / "loop").symlink_to("loop")
    os.mkfifo(tmp_path / "pipe")
    with open_mailbox(tmp_path.as_uri()) as box:
        assert box.names() == [] and [box.get(name, 9) for name in ("folder", "link", "pipe")] == [None] * 3


@pytest.mark.parametrize(
    "url", ["", "ftp://host/x", "s3://", "zip::s3://b/x", "sftp://me:secret@host/x", "sftp://h:x/y"]
)
def test_other_addresses_are_refused(url):
    with pytest.raises(UsageError) as refusal:
        normalise(url)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("rest", "path"),
    [
        ("server/share/a%20b", r"\\server\share\a b"),
        ("//server/share/a", r"\\server\share\a"),
        ("/Z:/study", r"Z:\study"),
        ("Z:/study", r"Z:\study"),
        ("localhost/Z:/study", r"Z:\study"),
    ],
)
def test_a_file_url_on_windows(rest, path):
    assert str(PureWindowsPath(file_path(rest, windows=True))) == path


@posix_only
def test_a_file_url_is_never_a_relative_path(tmp_path):
    assert normalise(f"file://localhost{tmp_path}/a%20b") == f"{tmp_path}/a b"
    with pytest.raises(UsageError, match="Mount the share"):
        normalise("file://server/share")


@pytest.mark.parametrize("failures", [2, 3])
@pytest.mark.parametrize("code", ["ECONNRESET", "ESTALE", "EHOSTDOWN", "EIO"])
@pytest.mark.parametrize("call", ["stat", "scandir"])
def test_a_share_that_drops_is_tried_again(tmp_path, monkeypatch, failures, code, call):
    with open_mailbox(str(tmp_path)) as box:
        failing(monkeypatch, call, getattr(errno, code), failures, under=tmp_path)
        if failures == 3:
            with pytest.raises(MailboxError, match=os.strerror(getattr(errno, code))) as error:
                box.names()
            assert error.value.passing
        assert box.names() == []


@pytest.mark.parametrize("code", [errno.EACCES, errno.EROFS])
def test_a_folder_that_may_not_be_written_is_a_lasting_error(tmp_path, monkeypatch, code):
    failing(monkeypatch, "open", code, under=tmp_path)
    with open_mailbox(str(tmp_path)) as box, pytest.raises(MailboxError, match="rights") as error:
        box.put("a", b"data")
    assert not error.value.passing


@posix_only
def test_other_accounts_can_use_a_new_folder_and_an_old_one_keeps_its_mode(tmp_path):
    umask = os.umask(0o077)
    try:
        (tmp_path / "old").mkdir()
        for name in ("old", "old/new/study"):
            with open_mailbox(str(tmp_path / name)) as box:
                box.create()
                box.put("a", b"data")
    finally:
        os.umask(umask)
    modes = [mode(tmp_path / name) for name in ("old", "old/new", "old/new/study", "old/new/study/a")]
    assert modes == [0o700, 0o755, 0o1777, 0o644]


@pytest.mark.parametrize("call", ["fsync", "chmod"])
@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP])
def test_a_share_need_not_flush_or_keep_modes(tmp_path, monkeypatch, command, call, code):
    failing(monkeypatch, call, code)
    assert command("keygen", "east", "--home", tmp_path / "home")[0] == 0
    with open_mailbox(str(tmp_path / "box")) as box:
        box.create()
        box.put("a", b"data")
        assert box.get("a", 9) == b"data"


def test_a_flush_that_really_fails_is_not_ignored(tmp_path, monkeypatch):
    failing(monkeypatch, "fsync", errno.EIO)
    with open_mailbox(str(tmp_path)) as box, pytest.raises(MailboxError):
        box.put("a", b"data")
    assert not list(tmp_path.iterdir())


def test_sending_needs_no_right_to_delete(tmp_path, monkeypatch):
    for call in ("replace", "unlink"):
        failing(monkeypatch, call, errno.EACCES, under=tmp_path)
    with open_mailbox(str(tmp_path)) as box:
        for name, data in [("a", b"a longer one"), ("b", b"two"), ("a", b"one")]:
            box.put(name, data)
        stray, *names = box.names()
        assert Path(stray).suffix == ".partial" and [box.get(name, 99) for name in names] == [b"one", b"two"]


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_mount_that_has_no_renaming_is_written_in_place(tmp_path, monkeypatch, number):
    def replace(*_):
        raise OSError(number, "not supported")

    monkeypatch.setattr("pathlib.Path.replace", replace)
    with open_mailbox(str(tmp_path)) as box:
        box.put("a", b"data")
        assert box.get("a", 9) == b"data"


@pytest.mark.parametrize("windows", [False, True])
def test_a_bare_invalid_argument_may_pass_on_windows_alone(monkeypatch, windows):
    monkeypatch.setattr(files, "WINDOWS", windows)
    assert files.may_pass(OSError(errno.EINVAL, "Invalid argument")) == windows
