import { StatusError } from '../../src/index.js';
import { hex, unhex } from './streams.js';

/** A handler that makes the calls of a recording's `script`. */
export function scripted(script) {
  return async (_ctx, sender) => {
    let out;
    for (const step of script) {
      const value = 'hex' in step ? unhex(step.hex) : step.json;
      if (step.op === 'response')
        await sender.sendResponse({
          statusCode: step.statusCode,
          contentType: step.contentType,
          data: value,
        });
      else if (step.op === 'open') out = sender.sendParallelResponse2();
      else if (step.op === 'array') out.startArraySection(step.type, step.path);
      else if (step.op === 'map') out.startMapSection(step.type, step.path);
      else if (step.op === 'object') await out.objectSection(step.type, step.path, value);
      else if (step.op === 'element') await out.sendElement(step.name, value);
      else
        out.close(
          step.status ? new StatusError(step.status, step.error) : step.error && new Error(step.error),
        );
    }
  };
}

/** A call's result in the shape of a recording's `read`, with the error that ended it beside it. */
export async function readResult(call) {
  const read = {};
  try {
    const { response, sections } = await call;
    if (response) {
      const { contentType, statusCode, data } = response;
      return { read: { response: { contentType, statusCode, hex: hex(data) } } };
    }
    read.sections = [];
    for await (const { kind, type, path, elements } of sections) {
      read.sections.push({ kind, type, path, elements: [] });
      for await (const { name, data } of elements) {
        read.sections.at(-1).elements.push(kind === 'map' ? { name, hex: hex(data) } : { hex: hex(data) });
      }
    }
    return { read };
  } catch ({ code, status, message }) {
    return { read, error: { code, status, message } };
  }
}
