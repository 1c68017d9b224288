"""Which groups of patients may be opened: what the gate tests, and what follows from its bits."""
