"""Parameter domains, samples of them, and the coefficient functions theta."""
