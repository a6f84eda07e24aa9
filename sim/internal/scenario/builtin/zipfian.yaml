about: A full table in which a few rows take most of the requests, three reads to each write.
nodes: 4
tables:
  - rows: 16_000_000
    filled: 100%
    partitions: 96
    load:
      - {op: write, keys: zipfian, rate: 8000/s}
      - {op: read, keys: zipfian, rate: 24000/s}
