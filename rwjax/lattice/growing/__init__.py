"""Lattices that grow or shrink along x by the division or the deletion of sites at random places."""
