"""Private mechanisms, ledger, identities, envelope, masking and audit. Internal."""
