"""The base of states, and of all else that passes between the parts."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax


class Record(eqx.Module):
    """A pytree with no static field, which `jax.export` can serialise. It is known there by its class's name."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()

        def rebuilt(aux_data: Any, children: Sequence[Any]) -> Record:
            record = object.__new__(cls)
            record.__dict__.update(zip((field.name for field in fields(cls)), children, strict=True))
            return record

        if cls.__module__.startswith("ssem_jax."):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"ssem_jax.{cls.__name__}",
                serialize_auxdata=lambda _: b"",
                deserialize_auxdata=lambda _: None,
                from_children=rebuilt,
            )
