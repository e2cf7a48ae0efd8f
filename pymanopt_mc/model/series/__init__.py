"""The model of series: steps in time, for one unit or many."""
