"""What an auditor runs: verifying exports, and testing the release code empirically."""
