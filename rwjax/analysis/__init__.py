"""What people ask of a model: the speed of its front, its steady states, its patterns and its sensitivities."""
