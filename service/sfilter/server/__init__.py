"""The gRPC service and its HTTP port."""
