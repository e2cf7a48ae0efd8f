"""The fitted model: its numbers, what a user asks of it, and its file."""
