# From the repository root: npx buf generate --template examples/nrpc/buf.gen.yaml
version: v2
clean: true
inputs:
  - directory: examples/nrpc
plugins:
  - local: protoc-gen-es
    out: examples/nrpc/gen
    opt:
      - target=ts
      - import_extension=js
      # Leave this out in your project, where nrpc.proto lies beside your file and is generated with it.
      - rewrite_imports=./nrpc_pb.js:../../../dist/nrpc
