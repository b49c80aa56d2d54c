"""A session with `[drift]`: its steps, its record of values and jumps, and its checks."""
