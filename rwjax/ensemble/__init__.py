"""Running many realisations of any model, and their statistics."""
