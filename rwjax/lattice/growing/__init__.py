"""Lattices that grow along x by the division of sites at random places."""
