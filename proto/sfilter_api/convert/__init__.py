"""Between plain values and protobuf messages. Shared by the server and the client; not public."""
