"""The choice of primitives, in one place. All come from `cryptography`."""

from functools import lru_cache

from cryptography.cobblestone import Cobblestone256Decryptor, Cobblestone256Encryptor
from cryptography.hazmat.primitives import hashes, hpke
from cryptography.hazmat.primitives.asymmetric import mlkem, x25519
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

LockingKey = hpke.MLKEM768X25519PublicKey
ReadingKey = hpke.MLKEM768X25519PrivateKey
KEY_BYTES = 32
WRAP_BYTES = 1120 + KEY_BYTES + 16  # the encapsulation, the key, the tag
SHARED_WRAP_BYTES = 56 + KEY_BYTES + 16  # the salt and the commitment, the key, the tag
_SUITE = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)


def _label(purpose: str) -> bytes:
    return f"secure-fedcr/1/{purpose}".encode()


def derive(secret: bytes, purpose: str, length: int = KEY_BYTES) -> bytes:
    return HKDF(hashes.SHA256(), length, None, _label(purpose)).derive(secret)


def hybrid_halves(seed: bytes) -> tuple[mlkem.MLKEM768PrivateKey, x25519.X25519PrivateKey]:
    return (
        mlkem.MLKEM768PrivateKey.from_seed_bytes(derive(seed, "ml-kem", 64)),
        x25519.X25519PrivateKey.from_private_bytes(derive(seed, "x25519")),
    )


def wrap(key: bytes, to: LockingKey | bytes, purpose: str) -> bytes:
    """To a public key, or under a secret one that the sender shares with the readers."""
    return encrypt(to, key, purpose) if isinstance(to, bytes) else _SUITE.encrypt(key, to, _label(purpose))


def unwrap(wrapped: bytes, reader: ReadingKey | bytes, purpose: str) -> bytes:
    """Raises InvalidTag."""
    if isinstance(reader, bytes):
        return decrypt(reader, wrapped, purpose)
    return _SUITE.decrypt(wrapped, reader, _label(purpose))


def encrypt(key: bytes, text: bytes, purpose: str) -> bytes:
    """The cipher commits to its key: no ciphertext opens to one text for a site and another for the auditor."""
    cipher = Cobblestone256Encryptor(key, _label(purpose))
    return cipher.update(text) + cipher.finalize()


def decrypt(key: bytes, ciphertext: bytes, purpose: str) -> bytes:
    """Raises InvalidTag."""
    cipher = Cobblestone256Decryptor(key, _label(purpose))
    return cipher.update(ciphertext) + cipher.finalize()


@lru_cache(maxsize=1024)
def refuse_small_order(public: bytes) -> None:
    """Raises ValueError for an X25519 key whose shared secrets would all be zero."""
    try:
        x25519.X25519PrivateKey.generate().exchange(x25519.X25519PublicKey.from_public_bytes(public))
    except ValueError:
        raise ValueError("a key of small order") from None
