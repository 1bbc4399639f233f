# From the repository root: npx buf generate --template examples/nrpc/buf.gen.yaml
version: v2
clean: true
inputs:
  - directory: examples/nrpc
plugins:
  - local: protoc-gen-es
    out: examples/nrpc/gen
    include_imports: true
    opt: [target=ts, import_extension=js]
