"""The experiments that papers.py runs, one file for each paper."""
