"""Files and frames as tables: a header, and chunks of rows."""
