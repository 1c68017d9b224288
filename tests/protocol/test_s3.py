"""Against moto on loopback. It never expires credentials and is never busy, so those answers are injected."""

import socket

import pytest
from botocore.exceptions import ClientError

from protocol.mailbox import MailboxError, open_mailbox
from protocol.mailbox.s3 import S3

pytestmark = pytest.mark.usefixtures("no_pauses")


def refusal(url):
    with open_mailbox(url) as box, pytest.raises(MailboxError) as error:
        box.names()
    return error.value.passing, str(error.value)


def test_a_wrong_bucket_does_not_look_empty(s3_mailbox):
    with open_mailbox("s3://no-such-bucket/x") as box:
        for act in (box.create, box.names, lambda: box.get("a", 9), lambda: box.put("a", b"data")):
            with pytest.raises(MailboxError, match="bucket's name") as error:
                act()
            assert not error.value.passing


@pytest.mark.parametrize(
    "change",
    [
        {"AWS_SECRET_ACCESS_KEY": ""},
        {"AWS_SECRET_ACCESS_KEY": "", "AWS_ACCESS_KEY_ID": ""},
        {"AWS_SESSION_TOKEN": "dummy", "AWS_CREDENTIAL_EXPIRATION": "2001-01-01T00:00:00Z"},
        {"AWS_PROFILE": "unknown"},
    ],
)
def test_bad_credentials_are_a_lasting_error(s3_mailbox, monkeypatch, change):
    for name, value in change.items():
        monkeypatch.setenv(name, value)
    passing, said = refusal(s3_mailbox[0])
    assert not passing and "credentials" in said


def answer(code, status):
    return ClientError({"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}, "ListObjectsV2")


def test_the_servers_answers_are_told_apart(s3_mailbox, monkeypatch):
    lasting = {"ExpiredToken": 400, "TokenRefreshRequired": 400, "AccessDenied": 403, "NotImplemented": 501}
    for code, status in (lasting | {"SlowDown": 503, "InternalError": 500, "RequestTimeout": 400}).items():

        def names(_, error=answer(code, status)):  # noqa: B008
            raise error

        monkeypatch.setattr(S3, "names", names)
        passing, said = refusal(s3_mailbox[0])
        assert passing == (code not in lasting) and code in said


def test_renewed_credentials_are_taken_up(s3_mailbox):
    def expired(**_):
        raise answer("ExpiredToken", 400)

    with open_mailbox(s3_mailbox[0]) as box:
        box.put("a", b"data")
        box._store._client.get_object = expired
        assert box.get("a", 9) == b"data"


def test_a_server_that_is_down_is_a_passing_error(s3_mailbox, monkeypatch):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.getsockname()[1]}")
        assert refusal(s3_mailbox[0])[0]
