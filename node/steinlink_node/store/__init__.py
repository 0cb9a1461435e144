"""What a node keeps in its folder: identity, ledger and outbox."""
