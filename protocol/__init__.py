"""Identities, envelopes, the chained log, masked sums, the gates and mailboxes. No statistics."""
