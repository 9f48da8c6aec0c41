"""Deterministic equations of a `PointModel`: its mean field and its pair closure."""
