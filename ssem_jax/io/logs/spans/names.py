"""The names of services: from those of pods, and told apart by their namespaces."""

import re

import polars as pl

from ssem_jax.io.logs.cells.column import some_of
from ssem_jax.io.logs.cells.labels import merge_spellings
from ssem_jax.io.logs.log import Findings

# Kubernetes draws suffixes from these, so that they spell no words.
_DRAWN = "[bcdfghjklmnpqrstvwxz2456789]"
_HASH = rf"(?:{_DRAWN}{{6,10}}|(?=[a-f]*\d)[a-f\d]{{5,10}})"
_POD = re.compile(
    rf"""
    (.+)-{_HASH}-[a-z\d]{{3,5}}                     # a Deployment's hash, or a CronJob's minute, and a suffix
    | (.+)-[a-f]{{3}}-\d{{3}}                       # the same, shortened
    | (?=.{{63}}$)(.+)-{_DRAWN}{{5,15}}             # the same, run together where a name is cut to 63 characters
    | (.+?)(?:-\d+)?-(?:{_DRAWN}{{5}}|(?=[a-z]*\d.)[a-z\d]{{5}})  # a DaemonSet or a Job, perhaps with an index
    | (.+)-\d+                                      # a StatefulSet
    | (.{{58}}){_DRAWN}{{5}}                        # cut before any suffix
    """,
    re.VERBOSE,
)


def service_of(pod: str) -> str:
    found = _POD.fullmatch(pod)
    return pod if found is None else found[found.lastindex or 0]


def with_service_names(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """`node` and `peer` in one spelling, and with their namespace where a name is in several."""
    peers = rows.select(pl.when(pl.col("kind") == "client").then("peer")).to_series()
    names = pl.concat([rows["node"], peers]).cast(pl.Categorical)
    names = merge_spellings(names, findings).cast(pl.String)
    rows = rows.with_columns(node=names.head(rows.height), peer=names.tail(rows.height))
    if rows["namespace"].count() or rows["peer_namespace"].count():
        rows = _with_namespaces(rows, findings)
    return rows.drop("namespace", "peer_namespace")


def _with_namespaces(rows: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    called = rows.select(node="peer", namespace="peer_namespace").drop_nulls()
    services = pl.concat([rows.select("node", "namespace"), called]).unique()
    shared = services.filter(pl.col("node").is_duplicated())
    if shared.is_empty():
        return rows

    def full(name: str, namespace: str) -> pl.Expr:
        return pl.concat_str(namespace, name, separator=".", ignore_nulls=True)

    names = shared.select(full("node", "namespace")).to_series().sort()
    findings.note(f"Services that share a name were told apart by their namespace: {some_of(names.to_list())}.")
    # A peer that names no namespace is looked for in its caller's.
    is_beside = full("peer", "namespace").is_in(names.implode())
    rows = rows.with_columns(pl.coalesce("peer_namespace", pl.when(is_beside).then("namespace")))
    return rows.with_columns(
        pl.when(pl.col(name).is_in(shared["node"].implode())).then(full(name, namespace)).otherwise(name).alias(name)
        for name, namespace in (("node", "namespace"), ("peer", "peer_namespace"))
    )
