"""Deterministic equations derived from the rule table: the continuum limit, mean field and the pair closure."""
