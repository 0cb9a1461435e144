"""From a study to a delivered message: offer, preflight, release, preview and delivery."""
