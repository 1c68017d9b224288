"""An S3 server and an OpenSSH server on loopback. Each fixture gives a mailbox's URL and the environment for it."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from protocol import files, mailbox
from tests.browser import need


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(mailbox, "PAUSES", (0, 0))
    monkeypatch.setattr(files, "PATIENCE", (0,) * len(files.PATIENCE))


@pytest.fixture
def s3_mailbox(monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    bucket = f"bucket-{os.urandom(4).hex()}"
    boto3.client("s3", endpoint_url=environment["AWS_ENDPOINT_URL"]).create_bucket(Bucket=bucket)
    yield f"s3://{bucket}/study", environment
    server.stop()


def ssh_key(path, key=None, layout="OpenSSH", passphrase=b""):
    """Write a private key, and give its public line."""
    key, form = key or Ed25519PrivateKey.generate(), serialization
    lock = form.BestAvailableEncryption(passphrase) if passphrase else form.NoEncryption()
    path.touch(0o600)
    path.write_bytes(key.private_bytes(form.Encoding.PEM, getattr(form.PrivateFormat, layout), lock))
    return key.public_key().public_bytes(form.Encoding.OpenSSH, form.PublicFormat.OpenSSH).decode()


@pytest.fixture
def sftp_mailbox(tmp_path_factory, monkeypatch):
    """The server has a strict umask. Its folder is also the client's home, so that the real ~/.ssh is never read."""
    import asyncssh

    sshd = need("sshd", shutil.which("sshd", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin"))
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)  # sshd asks for it when it is started by root
    folder = tmp_path_factory.mktemp("sshd")
    (folder / ".ssh").mkdir()
    for name in ("SSH_AUTH_SOCK", "SECURE_FEDCR_SSH_PASSWORD"):
        monkeypatch.delenv(name, raising=False)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (folder / "known_hosts").write_text(f"[127.0.0.1]:{port} {ssh_key(folder / 'host')}\n")
    authority, host = asyncssh.generate_private_key("ssh-ed25519"), asyncssh.read_private_key(folder / "host")
    authority.write_public_key(folder / "authority.pub")
    authority.generate_host_certificate(host, "host", principals=["127.0.0.1"]).write_certificate(
        folder / "host-cert.pub"
    )
    (folder / "authorized").write_text(ssh_key(folder / "user"))
    (folder / "config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {folder}/host\nAuthorizedKeysFile {folder}/authorized\nPidFile none\n"
        "StrictModes no\nUsePAM no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n"
        "DisableForwarding yes\nSubsystem sftp internal-sftp\nForceCommand internal-sftp -u 077\n"
        f"HostCertificate {folder}/host-cert.pub\n"
    )
    environment = {
        "HOME": str(folder),
        "USERPROFILE": str(folder),
        "SECURE_FEDCR_SSH_KEY": str(folder / "user"),
        "SECURE_FEDCR_KNOWN_HOSTS": str(folder / "known_hosts"),
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with subprocess.Popen([sshd, "-D", "-f", folder / "config", "-E", folder / "log"]) as server:
        for _ in range(200):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.05)
        yield f"sftp://{getpass.getuser()}@127.0.0.1:{port}{folder}/mailbox/study", environment
        server.terminate()
