"""Stop logs: trips, and their delays at each stop."""
