version: v2
modules:
  - path: proto
  - path: examples/nrpc
  - path: test/fixtures/nrpc
