about: One node of five under steady load is lost for good after twenty minutes.
nodes: 5
tables:
  - rows: 16_000_000
    filled: 100%
    partitions: 100
    load:
      - {op: write, keys: uniform, rate: 8000/s}
      - {op: read, keys: uniform, rate: 8000/s}
events:
  - {at: 20m, lose_node: 2}
