"""Independent walkers whose position or velocity jumps, and their equations."""
