"""Long decimals as pandas before 3.1 rounds them by default. A study that was pinned so is answered from those rows."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from secure_fedcr.reading.sheet import Sheet

_DECIMAL = re.compile(r"([+-]?)(\d*)([.,]?)(\d*)(?:[eE]([+-]?\d\d?))?")
_DIGITS = 17  # pandas ignores any more, and counts leading zeros


def with_old_floats(sheet: Sheet, numeric: Collection[str]) -> Sheet:
    """For a sheet that was read as text."""
    rounded = {title: sheet.frame[title].map(_old) for title in numeric if title in sheet.frame}
    return replace(sheet, frame=sheet.frame.assign(**rounded))


def _old(cell: Any) -> Any:
    parts = _DECIMAL.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if not parts or not (15 < len(parts[0]) < 100 or parts[5]):  # short ones are exact either way
        return cell
    sign, whole, mark, fraction, power = parts.groups("0")
    digits, number = (whole + fraction)[:_DIGITS], 0.0
    for digit in digits:
        number = number * 10 + int(digit)
    exponent = int(power) + len(whole) - len(digits)
    number = number * float(10**exponent) if exponent > 0 else number / float(10**-exponent)
    return f"{sign}{number:.17e}".replace(".", mark or ".")
