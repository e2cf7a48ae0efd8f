"""Choosing and fitting the parts that need the whole table in memory."""
