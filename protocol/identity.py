"""A party's long-lived keys: the private key file, and the public card that others pin."""

import secrets
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric import ed25519, mlkem, x25519
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
from pydantic import Field, model_validator

from protocol import ciphers, files
from protocol.errors import UsageError
from protocol.record import Bytes, Bytes32, Record, digest

_FIELD = 2**255 - 19
MAX_NAME = 100


class Card(Record):
    """A party's name and public keys."""

    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=MAX_NAME)
    ed25519: Bytes32
    ml_kem: Annotated[Bytes, Field(min_length=1184, max_length=1184)]
    x25519: Bytes32

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.name.isprintable():
            raise ValueError("a name that is not printable")
        # Ed25519 verification accepts small-order points, under which anyone can sign. On the equivalent
        # Montgomery curve, X25519 refuses them.
        y = int.from_bytes(self.ed25519, "little") % 2**255
        u = (1 + y) * pow(1 - y, -1, _FIELD) % _FIELD if y % _FIELD != 1 else 0
        ciphers.refuse_small_order(u.to_bytes(32, "little"))
        ciphers.refuse_small_order(self.x25519)
        mlkem.MLKEM768PublicKey.from_public_bytes(self.ml_kem)
        return self

    @property
    def fingerprint(self) -> str:
        """Eight groups of five digits, to read over the telephone."""
        digits = f"{int(digest(self.encode()), 16) % 10**40:040}"
        return " ".join(digits[i : i + 5] for i in range(0, 40, 5))

    @property
    def locking_key(self) -> ciphers.LockingKey:
        return ciphers.LockingKey(
            mlkem.MLKEM768PublicKey.from_public_bytes(self.ml_kem),
            x25519.X25519PublicKey.from_public_bytes(self.x25519),
        )

    def signed(self, data: bytes, signature: bytes) -> bool:
        try:
            ed25519.Ed25519PublicKey.from_public_bytes(self.ed25519).verify(signature, data)
        except InvalidSignature:
            return False
        return True


@dataclass(frozen=True)
class Identity:
    """All of a party's private keys, derived from one seed."""

    name: str
    seed: bytes = field(default_factory=lambda: secrets.token_bytes(32), repr=False)

    @cached_property
    def signing_key(self) -> ed25519.Ed25519PrivateKey:
        return ed25519.Ed25519PrivateKey.from_private_bytes(ciphers.derive(self.seed, "ed25519"))

    @cached_property
    def reading_key(self) -> ciphers.ReadingKey:
        return ciphers.ReadingKey(*ciphers.hybrid_halves(self.seed))

    @cached_property
    def card(self) -> Card:
        lattice, curve = (half.public_key().public_bytes_raw() for half in ciphers.hybrid_halves(self.seed))
        signing = self.signing_key.public_key().public_bytes_raw()
        return Card(name=self.name, ed25519=signing, ml_kem=lattice, x25519=curve)

    def in_role(self, role: Literal["coordinator", "auditor"]) -> "Identity":
        """Further keys under the same name, for a party that has this role too. One key file then serves them all."""
        return Identity(self.name, ciphers.derive(self.seed, f"role/{role}"))


class KeyFile(Record):
    format: Literal[1] = 1
    card: Card
    salt: Bytes  # empty when the seed is not under a passphrase
    seed: Bytes = Field(repr=False)


def _stretch(passphrase: str, salt: bytes) -> bytes:
    return Scrypt(salt, ciphers.KEY_BYTES, n=2**17, r=8, p=1).derive(passphrase.encode(errors="surrogatepass"))


def _spellings(passphrase: str) -> list[str]:
    """Keyboards encode the same letters differently. A new file takes the first form; an older one may have any."""
    first, *others = (unicodedata.normalize(form, passphrase) for form in ("NFKC", "NFC", "NFD", "NFKD"))
    return list(dict.fromkeys([first, passphrase, *others]))


def key_file(identity: Identity, passphrase: str = "") -> KeyFile:
    if not passphrase:
        return KeyFile(card=identity.card, salt=b"", seed=identity.seed)
    salt = secrets.token_bytes(16)
    seed = ciphers.encrypt(_stretch(_spellings(passphrase)[0], salt), identity.seed, "key file")
    return KeyFile(card=identity.card, salt=salt, seed=seed)


def _decrypt(stored: KeyFile, passphrase: str, path: Path) -> bytes:
    for spelling in _spellings(passphrase):
        with suppress(InvalidTag):
            return ciphers.decrypt(_stretch(spelling, stored.salt), stored.seed, "key file")
    raise UsageError(f"The passphrase does not open {path}. Type it again, or set SECURE_FEDCR_PASSPHRASE.")


def load_identity(path: Path, passphrase: Callable[[], str] = str) -> Identity:
    """`passphrase` is called only if the file needs one."""
    stored = files.load(path, KeyFile, "a private key file")
    identity = Identity(stored.card.name, _decrypt(stored, passphrase(), path) if stored.salt else stored.seed)
    if identity.card != stored.card:
        raise UsageError(f"{path} is damaged: its private and public keys do not match. Restore it from a backup.")
    return identity
