"""What the aggregator keeps in its folder: identity, nodes, studies, messages and masked rounds."""
