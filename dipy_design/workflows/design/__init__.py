"""The commands that design, evaluate and convert a protocol."""
