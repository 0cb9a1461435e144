"""The study, table reading, scores and moments. Internal; the public API is `steinlink`."""
