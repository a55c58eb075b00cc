"""The precision and the errors that a given protocol will have."""
