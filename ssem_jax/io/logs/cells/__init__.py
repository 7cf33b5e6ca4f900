"""The cells of one column as numbers, times or names."""
