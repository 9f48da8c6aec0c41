"""Random walks on a lattice: geometry, mechanisms, the rule table and what is derived from it."""
