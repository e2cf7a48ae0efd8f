"""The completion cost on each geometry: where a manifold and observations meet."""
