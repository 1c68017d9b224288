"""Policy, the record of a release, the numbered rules and the privacy officer's report."""
