"""Weighted, constrained and Bayesian solvers, which know no model. Private."""
