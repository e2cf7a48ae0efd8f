"""Linear algebra on thin factors and on small blocks."""
