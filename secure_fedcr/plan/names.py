"""Names, codes and numbers as a plan may write them."""

import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

_INVISIBLE = dict.fromkeys(map(ord, "\0\xad\u200b\u200c\u200d\u200e\u200f\ufeff"))


@lru_cache(4096)
def fold(code: str) -> str:
    """The form in which names and codes are compared: spacing and letter case aside, and 1.0 the same as 1."""
    text = " ".join(unicodedata.normalize("NFKC", code).translate(_INVISIBLE).split()).casefold()
    whole, point, zeros = text.replace(",", ".").partition(".")
    return whole if point and whole.lstrip("-").isdigit() and zeros in ("0", "00") else text


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


def _printable(text: str) -> str:
    # Persian script and emoji need the zero-width joiners.
    if not fold(text) or not all(c.isprintable() or c in "\xa0\u202f\u3000\u200c\u200d" for c in text):
        raise ValueError("must be filled in, with visible text on one line")
    return text


def shown(code: str) -> str:
    return code or "(empty)"


def refuse_repeats(what: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if fold(name) in seen:
            raise ValueError(f"the {what} {name!r} is listed twice (letter case and spacing do not count)")
        seen.add(fold(name))


Name = Annotated[str, Field(max_length=200), AfterValidator(_printable)]
Code = Annotated[  # "" is an empty cell
    str, Field(max_length=200), AfterValidator(lambda text: text and _printable(text)), BeforeValidator(_as_text)
]
Codes = Annotated[tuple[Code, ...], Field(min_length=1, max_length=1000)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
