about: Four requests in five go to a twentieth of a full table, and that part jumps every ten minutes.
nodes: 4
tables:
  - rows: 16_000_000
    filled: 100%
    partitions: 96
    load:
      - {op: write, keys: hotspot, share: 5%, every: 10m, rate: 6400/s}
      - {op: read, keys: hotspot, share: 5%, every: 10m, rate: 6400/s}
      - {op: write, keys: uniform, rate: 1600/s}
      - {op: read, keys: uniform, rate: 1600/s}
