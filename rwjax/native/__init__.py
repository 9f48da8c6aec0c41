"""A compiler from plain JAX to scalar programs, which run as native code or under masks. It knows no model."""
