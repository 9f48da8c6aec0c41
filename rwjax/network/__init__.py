"""Epidemics on graphs, and their mean-field and pair approximations."""
