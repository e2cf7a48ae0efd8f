"""The parts of the model that need the whole table in memory."""
