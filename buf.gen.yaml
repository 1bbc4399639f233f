# For the library's own copy of nrpc.proto. The example and the fixtures each have a template too.
version: v2
inputs:
  - directory: proto
plugins:
  - local: protoc-gen-es
    out: src/nrpc
    opt: [target=ts, import_extension=js]
