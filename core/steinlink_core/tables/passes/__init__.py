"""Going over the rows: in blocks, in threads or on a cluster, once or again."""
