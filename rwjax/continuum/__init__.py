"""Deterministic equations and their solution. This part knows no stochastic model."""
