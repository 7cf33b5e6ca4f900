"""A simulated day of a small railway network, whose answer is known. Nothing here imports JAX."""

import numpy as np
import polars as pl

LINES = (
    ("Airport", "Fairground", "North Cross", "Old Town", "Central", "Market Hall", "Riverside", "Harbour"),
    ("West Park", "University", "Mill Bridge", "Central", "Market Hall", "Stadium", "Eastfield", "Lakeside"),
    ("Hill Road", "Hospital", "Mill Bridge", "Museum", "Riverside", "Ferry Pier"),
)
GATEWAYS = {"Airport": 2.0, "Lakeside": 0.8}  # the mean delay that trains bring in, in minutes
STANDING = {"Central": 0.9, "Mill Bridge": 0.7, "Harbour": 1.6}  # the mean delay added, where it is not the usual
USUAL_STANDING, PASSED_ON = 0.12, 0.85
INCIDENT = ("Old Town", 30.0)  # a signal fails for a short while, and holds each train so long


def example_log(trips: int = 1800, seed: int = 0) -> pl.DataFrame:
    """Trips take turns at the lines, in both directions."""
    rng, rows = np.random.default_rng(seed), []
    for trip in range(trips):
        stops = LINES[trip % 3][:: 1 if trip % 2 else -1]
        arrival = rng.exponential(GATEWAYS[stops[0]]) if stops[0] in GATEWAYS else None
        for number, stop in enumerate(stops, 1):
            departure = (arrival or 0) + rng.exponential(STANDING.get(stop, USUAL_STANDING))
            departure += INCIDENT[1] * (stop == INCIDENT[0] and 0.4 < trip / trips < 0.425)
            rows.append((f"T{trip + 1}", number, stop, arrival, None if number == len(stops) else departure))
            arrival = PASSED_ON * departure + rng.normal(0, 0.15)
    columns = ["trip", "sequence", "station", "arrival_delay", "departure_delay"]
    return pl.DataFrame(rows, columns, orient="row").with_columns(pl.col(pl.Float64).round(2))
