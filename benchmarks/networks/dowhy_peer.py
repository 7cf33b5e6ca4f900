"""DoWhy's anomaly attribution on the PetShop faults, with the mechanisms that it chooses. It prints JSON."""

import json
import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from dowhy import gcm

TARGET = "PetSite"


def latencies(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, header=[0, 1, 2], index_col=0).xs(("latency", "Average"), axis=1, level=[1, 2])


def main(folder: Path, names: list[str]) -> None:
    gcm.config.disable_progress_bars()
    gcm.util.general.set_random_seed(0)
    start, normal = time.perf_counter(), latencies(folder / "normal.csv.gz")
    graph = nx.from_pandas_adjacency(pd.read_csv(folder / "graph.csv", index_col=0), nx.DiGraph).reverse()
    nodes = sorted((nx.ancestors(graph, TARGET) | {TARGET}) & set(normal))
    usual = normal[nodes].mean()  # it takes no gaps
    model = gcm.StructuralCausalModel(nx.DiGraph(graph.subgraph(nodes)))
    gcm.auto.assign_causal_mechanisms(model, normal[nodes].fillna(usual))
    gcm.fit(model, normal[nodes].fillna(usual))
    fitting, found = time.perf_counter() - start, []
    for name in names:
        start, rounds = time.perf_counter(), latencies(folder / name).reindex(columns=nodes).fillna(usual)
        scores = gcm.attribute_anomalies(model, TARGET, rounds.loc[[rounds[TARGET].idxmax()]])
        found.append([sorted(scores, key=lambda node: -np.mean(scores[node])), fitting + time.perf_counter() - start])
    print(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
