about: A million partitions (170 TB) on a thousand nodes. One partition in a hundred is in use, and ten nodes join.
nodes: 1000
# Nodes plan and report less often than daemons do, to keep the run short.
tick: 15s
review: 20m
tables:
  - rows: 166_000_000_000
    filled: 100%
    partitions: 1_000_000
    load:
      - {op: write, keys: uniform, from: 99%, rate: 500000/s}
      - {op: read, keys: uniform, from: 99%, rate: 500000/s}
events:
  - {at: 30m, add_nodes: 10}
