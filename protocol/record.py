"""Closed, frozen records with exactly one encoding, so that no byte of a message is free to carry anything else."""

import base64
from typing import Annotated, Any, Self

from cryptography.hazmat.primitives import hashes
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer


def _from_base64(value: Any) -> Any:
    return base64.b64decode(value, validate=True) if isinstance(value, str) else value


Bytes = Annotated[bytes, BeforeValidator(_from_base64), PlainSerializer(lambda raw: base64.b64encode(raw).decode())]
Bytes32 = Annotated[Bytes, Field(min_length=32, max_length=32)]
Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]


def added(default: Any, **limits: Any) -> Any:
    """A field that format 1 lacked. It is left out while it has its default, so old records keep their bytes."""
    return Field(default, exclude_if=lambda value: value == default, **limits)


def digest(data: bytes) -> str:
    return hashes.Hash.hash(hashes.SHA256(), data).hex()


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Raises ValueError unless `data` is exactly what `encode` would write."""
        record = cls.model_validate_json(data)
        if record.encode() != data:
            raise ValueError("not in canonical form")
        return record
