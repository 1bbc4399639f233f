# The one generated copy of nrpc.proto. The templates of the example and the fixtures point their imports here.
version: v2
inputs:
  - directory: proto
plugins:
  - local: protoc-gen-es
    out: src/nrpc
    opt: [target=ts, import_extension=js]
