"""A source site: policy, preflight, release, outbox and client. Internal."""
