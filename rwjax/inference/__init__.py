"""From data to parameters: likelihoods, their maxima and profiles, posteriors, and learned equations."""
