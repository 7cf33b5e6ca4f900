"""What keeps programs small and in lockstep under `jit`, `vmap`, `grad` and `shard_map`."""
