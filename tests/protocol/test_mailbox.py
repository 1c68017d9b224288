import os
from pathlib import Path

import pytest
from fsspec.implementations.local import LocalFileSystem

from protocol import mailbox
from protocol.errors import UsageError
from protocol.mailbox import MailboxError, normalise, open_mailbox
from tests.servers import ssh_key
from tests.studies import posix_only


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(mailbox, "PAUSES", (0, 0))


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


@pytest.mark.parametrize("fault", ["unknown host", "changed host key", "wrong user key"])
def test_sftp_verifies_both_ends(sftp_mailbox, tmp_path, monkeypatch, fault):
    url, environment = sftp_mailbox
    known, other = Path(environment["SECURE_FEDCR_KNOWN_HOSTS"]), ssh_key(tmp_path / "other")
    if fault == "wrong user key":
        monkeypatch.setenv("SECURE_FEDCR_SSH_KEY", str(tmp_path / "other"))
    else:
        known.write_text("" if fault == "unknown host" else f"{known.read_text().split()[0]} {other}\n")
    with (
        open_mailbox(url) as box,
        pytest.raises(MailboxError, match="credentials" if "user" in fault else "host key") as error,
    ):
        box.put("a", b"data")
    assert not error.value.passing and not (known.parent / "mailbox").exists()


def test_a_dropped_connection_is_made_again(sftp_mailbox):
    with open_mailbox(sftp_mailbox[0]) as box:
        box.put("a", b"data")
        box._system.client.close()
        assert box.get("a", 9) == b"data"


def test_a_missing_bucket_is_a_lasting_error(s3_mailbox):
    with open_mailbox("s3://no-such-bucket/x") as box, pytest.raises(MailboxError, match="bucket") as error:
        box.put("a", b"data")
    assert not error.value.passing


@pytest.mark.parametrize("failures", [2, 3])
def test_passing_errors_are_tried_again(tmp_path, monkeypatch, failures):
    real, errors = LocalFileSystem.ls, [ConnectionResetError("reset")] * failures

    def flaky(*arguments, **options):
        if errors:
            raise errors.pop()
        return real(*arguments, **options)

    monkeypatch.setattr(LocalFileSystem, "ls", flaky)
    with open_mailbox(str(tmp_path)) as box:
        if failures == 3:
            with pytest.raises(MailboxError, match="reset") as error:
                box.names()
            assert error.value.passing
        assert box.names() == []
