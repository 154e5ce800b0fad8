"""The harness behind `benches/compare`. docs/comparison.md gives its method.

`cli` picks a suite: `nexmark`, `node`, `state` or `milvus`. A suite knows how to measure one system on one workload, and
`rounds` decides in what order. Each run becomes a `runs.Run`, from which `report` and `chart` make all that is shown.
"""
