"""Parties as separate processes: a home folder each, and a mailbox between them."""
