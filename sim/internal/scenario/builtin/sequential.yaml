about: A time series. Every write goes at the end, and reads ask for the last half hour.
nodes: 4
tables:
  - load:
      - {op: write, keys: ascending, rate: 8000/s}
      - {op: read, keys: latest, window: 30m, rate: 16000/s}
