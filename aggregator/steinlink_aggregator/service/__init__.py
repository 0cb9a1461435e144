"""The gRPC service, over mutual TLS only."""
