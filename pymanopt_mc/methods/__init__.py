"""Each method as a recipe over the layers below, and `complete`, which runs one."""
