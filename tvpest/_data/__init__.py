"""Users' input, turned into float arrays, dates and column roles."""
