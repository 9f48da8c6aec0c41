"""What every other part shares: errors, parameters, domains and starts."""
