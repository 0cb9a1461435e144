"""Ways to turn the sources' indices and the target's rows into one direction."""
