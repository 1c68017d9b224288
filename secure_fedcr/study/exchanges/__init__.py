"""One file for each kind of round. `base` says what such a file must give."""

from secure_fedcr.study.exchanges import close, gate, join, sum, turn

__all__ = ["close", "gate", "join", "sum", "turn"]  # importing them registers their requests with `base`
