about: Another program fills one node's disk in ten minutes, and frees it a quarter of an hour later.
nodes: 4
tables:
  - rows: 16_000_000
    filled: 100%
    partitions: 96
    load:
      - {op: write, keys: uniform, rate: 8000/s}
      - {op: read, keys: uniform, rate: 8000/s}
events:
  - {at: 10m, disk: 2, free: 0B, over: 10m}
  - {at: 35m, disk: 2, free: 400GiB}
