"""Fitting the statistical model of `auto`, which docs/auto.md explains."""
