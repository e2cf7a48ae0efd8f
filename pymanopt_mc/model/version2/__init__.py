"""The table model of release 0.2, which only its files and pickles still hold. Nothing fits it."""
