# Three nodes on one machine, to try Spillway: docker compose -f deploy/compose.yaml up --build
#
# Clients use 127.0.0.1:8086, and the console is at http://127.0.0.1:8088. The nodes check no tokens, so
# their ports are published on loopback only. docs/guide/security.md says how to go beyond that.

x-node: &node
  build: ..
  restart: on-failure
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, spillway, status]
    interval: 10s

services:
  n1:
    <<: *node
    command: >-
      serve --name n1 --insecure --segments /segments
      --peer 0.0.0.0:8087 --advertise-peer n1:8087 --advertise-listen 127.0.0.1:8086
    ports: ["127.0.0.1:8086:8086", "127.0.0.1:8088:8088"]
    volumes: ["n1:/data", "segments:/segments"]
  n2:
    <<: *node
    command: >-
      serve --name n2 --insecure --join n1:8087,n3:8087
      --peer 0.0.0.0:8087 --advertise-peer n2:8087 --advertise-listen 127.0.0.1:8186
    ports: ["127.0.0.1:8186:8086", "127.0.0.1:8188:8088"]
    volumes: ["n2:/data", "segments:/segments"]
  n3:
    <<: *node
    command: >-
      serve --name n3 --insecure --join n1:8087,n2:8087
      --peer 0.0.0.0:8087 --advertise-peer n3:8087 --advertise-listen 127.0.0.1:8286
    ports: ["127.0.0.1:8286:8086", "127.0.0.1:8288:8088"]
    volumes: ["n3:/data", "segments:/segments"]

volumes:
  n1:
  n2:
  n3:
  segments:
