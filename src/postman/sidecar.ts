import { failureOf } from '../http/failure.js';
import { endToEnd } from '../http/visit/headers.js';
import type { Site } from '../http/visit/reception.js';
import type { Visit, WebResponse } from '../http/visit/visit.js';
import { DEFAULT_STALL_TIMEOUT_MS } from '../http/options.js';
import { checkStatus, reply } from '../http/visit/reply.js';
import { percentDecode, splitUrl } from '../http/visit/target.js';
import type { Caller } from './caller.js';
import type { Settings } from './options.js';
import { escapeEndpoint, PostmanError } from './protocol.js';

/** The HTTP side of a sidecar, `/<service>/<path>`. Errors that Go has keep its status and shape. */
export function createSidecarSite(caller: Caller, { maxBodyBytes, report }: Settings): Site {
  async function serve({ request, response, signal }: Visit): Promise<void> {
    const { method, url } = request;
    const { path, search } = splitUrl(url);
    const [, name = '', ...rest] = path.split('/');
    if (name === '') {
      return replyWithError(response, 400, {
        error: 'invalid_parameters',
        message: 'service name is required',
      });
    }
    const service = percentDecode(name);
    const endpoint = escapeEndpoint(`/${rest.join('/')}${search}`);
    const body = await request.readBody(maxBodyBytes, signal);
    const answer = await caller.call(service, { method, endpoint, headers: request.headers(), body }, signal);
    checkStatus(answer.status);
    const headers = endToEnd(answer.headers, method === 'HEAD' ? [] : ['content-length']);
    for (const [header, value] of headers) response.appendHeader(header, value);
    response.setHeader('Postman-Id', answer.id);
    reply(response, answer.status, '', answer.body);
  }

  function refuse(response: WebResponse, error: unknown): void {
    const { status, message } = failureOf(error, report);
    if (!(error instanceof PostmanError)) {
      const code = status < 500 ? 'invalid_parameters' : 'unexpected';
      return replyWithError(response, status, { code, error: message, metadata: {} });
    }
    const { code, queue } = error;
    if (code === 'timeout') return replyWithError(response, 500, { error: code });
    const goStatus = code === 'queue_not_found' || code === 'unexpected' ? 400 : status;
    replyWithError(response, goStatus, { code, error: message, metadata: { queue_name: queue } });
  }

  return {
    stallTimeout: DEFAULT_STALL_TIMEOUT_MS,
    report,
    open: (visit) => ({ serve: () => serve(visit), refuse: (error) => refuse(visit.response, error) }),
  };
}

function replyWithError(response: WebResponse, status: number, body: object): void {
  response.setHeader('Server', 'Postman');
  reply(response, status, 'application/json; charset=utf-8', JSON.stringify(body));
}
