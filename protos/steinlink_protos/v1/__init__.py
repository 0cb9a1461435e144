"""Version 1 of the protocol. `make protos` regenerates the code beside the .proto files."""
