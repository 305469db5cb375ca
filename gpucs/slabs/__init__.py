"""Total variation on a volume that is cut into slabs along its first axis, with one duality gap.

The same tasks serve a bound on memory, a GPU that the slabs take turns on, and Dask's workers. Only
the `Crew` differs, which runs a task for each slab and holds the arrays between tasks.
"""
