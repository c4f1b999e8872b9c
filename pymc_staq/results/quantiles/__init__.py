"""The fitted quantiles on any rows, with their bands."""
