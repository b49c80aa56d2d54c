"""The structured particle filter: immutable states, and the steps between them."""
