"""Crashes, load, masking cost and fuzzing, with real processes and real TLS on loopback."""
