"""What the service and its clients share: the protocol, result values and errors."""
