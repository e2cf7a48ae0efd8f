"""How the model of series is fitted."""
