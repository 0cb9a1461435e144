"""Wire messages and the gRPC service. Internal; the .proto files are the contract."""
