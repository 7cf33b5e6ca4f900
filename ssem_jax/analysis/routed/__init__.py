"""The analysis of a log whose rounds carry their own edges: trips through a network, and traces."""
