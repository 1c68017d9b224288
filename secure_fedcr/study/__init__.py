"""A study in progress: what each party knows, and what it sends. Nothing here touches a mailbox."""
