"""What an experiment will tell of some parameters, before it is done."""
