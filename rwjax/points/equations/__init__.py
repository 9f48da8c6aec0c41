"""Deterministic equations of a `PointModel`: its mean field, and what correlations add to that."""
