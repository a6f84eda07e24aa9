about: Three nodes under steady load are joined by three more after twenty minutes.
nodes: 3
tables:
  - rows: 16_000_000
    filled: 100%
    partitions: 96
    load:
      - {op: write, keys: uniform, rate: 8000/s}
      - {op: read, keys: uniform, rate: 16000/s}
events:
  - {at: 20m, add_nodes: 3}
