"""Pieces of error messages."""

import difflib
from collections.abc import Iterable, Sequence

ROWS_SHOWN = 10


def quote(value: object) -> str:
    """A user's text, shortened, with control characters escaped so that a terminal shows and does not obey them."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[str], most: int = 12, total: int | None = None) -> str:
    rest = (total or len(items)) - len(items[:most])
    return ", ".join(items[:most]) + (f" and {rest:,} more" if rest else "")


def quoted(values: Iterable[object], most: int = 12) -> str:
    return listing([quote(value) for value in values], most)


def did_you_mean(word: str, choices: Iterable[str], whose: str = "") -> str:
    """A sentence, with its leading space, that offers the nearest choice; empty if none is near."""
    by_case = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word[:200].casefold(), by_case, n=1, cutoff=0.65)
    return f" Did you mean {quote(by_case[near[0]])}{whose}?" if near else ""


def bulleted(subject: str, problems: Sequence[str]) -> str:
    if len(problems) == 1:
        return f"{subject}: {problems[0]}"
    return f"{subject} has {len(problems)} problems:" + "".join(f"\n  - {problem}" for problem in problems)


def row_list(numbers: Sequence[int], total: int | None = None) -> str:
    shown = listing([str(n) for n in numbers[:ROWS_SHOWN]], total=total or len(numbers))
    return f"row {shown}" if len(numbers) == 1 else f"rows {shown}"
