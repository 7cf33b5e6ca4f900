"""The two kinds of fit, for rounds that share a graph and for rounds with their own routes, behind one protocol."""
