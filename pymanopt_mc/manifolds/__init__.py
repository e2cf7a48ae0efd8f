"""One geometry for each paper. Nothing here knows any data."""
