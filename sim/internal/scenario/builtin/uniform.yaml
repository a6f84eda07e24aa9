about: An empty table takes random writes, first new rows and then mostly overwrites, and as many reads.
nodes: 4
tables:
  - rows: 16_000_000
    load:
      - {op: write, keys: uniform, rate: 8000/s}
      - {op: read, keys: uniform, rate: 8000/s}
