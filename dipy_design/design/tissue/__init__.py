"""The tissue that a protocol is designed for: built in, or from a fit."""
