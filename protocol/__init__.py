"""Identities, envelopes, the chained log, masked sums, the blind threshold test and mailboxes. No statistics."""
