"""The search for the best protocol, and the bound on how good it can be."""
