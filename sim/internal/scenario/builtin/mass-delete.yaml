about: Nine rows in ten of a full table are deleted in ten minutes, while reads and some writes go on.
nodes: 4
tables:
  - rows: 16_000_000
    filled: 100%
    partitions: 96
    load:
      - {op: delete, keys: sweep, share: 90%, rate: 24000/s, start: 10m}
      - {op: write, keys: uniform, rate: 1000/s}
      - {op: read, keys: uniform, rate: 4000/s}
