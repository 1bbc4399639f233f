import { READY } from '../../async/promises.js';
import type { HandlerContext, Sender } from '../../bus/handler.js';
import { observations } from '../../bus/telemetry.js';
import type { Request } from '../../codec/request.js';
import { tooLarge } from '../../errors.js';
import { toJson } from '../json.js';
import { KeyedLines, type LineBounds } from '../keyed-lines.js';
import { through, type Middleware } from '../middleware.js';
import { fromStatus, invalidInput, unknownMethod } from '../rpc-error.js';
import { isPending, validatorOf, whenReady, type Verdict } from '../schema.js';
import { isOn, PARAMETER, readCount, writeError } from '../wire.js';
import { Answer } from './answer.js';
import { drain } from './drain.js';
import { HandOver } from './hand-over.js';
import { ItemWriter } from './item-writer.js';
import { orderedWsid, type Sharing } from './order.js';
import { readCursor } from './read-cursor.js';
import { ServedCall, type Route } from './served-call.js';
import type { ServerContext } from './server-types.js';

export interface RouterPlan {
  readonly routes: ReadonlyMap<string, Route>;
  readonly state: ((ctx: ServerContext<undefined>) => unknown) | undefined;
  readonly use: readonly Middleware<ServerContext>[];
  readonly bounds: LineBounds;
  readonly maxInputBytes: number;
  readonly sharing: Sharing;
}

const LINE_FULL = 'too many calls are waiting';

/** Takes a call through its steps: its key's line, its method's line, `state`, middleware, validation, handler. */
export class Router {
  readonly handOver = new HandOver();
  readonly #plan: RouterPlan;
  /** By `wsid` for `ordered`, and by method name for `limits`. */
  readonly #lines: KeyedLines<bigint | string>;

  constructor(plan: RouterPlan) {
    this.#plan = plan;
    this.#lines = new KeyedLines(plan.bounds);
  }

  /** Settles only when the whole answer is over, which is what a stop and a moving partition wait for. */
  async handle(core: HandlerContext, sender: Sender, request: Request): Promise<void> {
    const route = this.#plan.routes.get(request.resource);
    if (route === undefined) {
      const data = writeError(unknownMethod(request.resource));
      return sender.sendResponse({ statusCode: 404, contentType: 'application/json', data });
    }
    const { name, method, limit } = route;
    const call = new ServedCall(route, core, sender, request);
    const cursorText = request.query[PARAMETER.cursor]?.[0];
    const answer = new Answer(call);
    const resumable = method.kind === 'stream' && method.cursor && isOn(request.query[PARAMETER.resumable]);
    let { wsid } = request;
    let [hasKeyTurn, hasMethodTurn] = [false, false];
    try {
      this.#checkSize(request);
      if (resumable && !this.handOver.add(call)) return;
      // Before anything is awaited, so that calls line up as they arrived.
      if (method.ordered) {
        call.ctx.wsid = wsid = orderedWsid(call, this.#plan.sharing);
        hasKeyTurn = this.#lines.enter(wsid, 1) || (await this.#wait(call, wsid));
      }
      if (limit < Infinity) hasMethodTurn = this.#lines.enter(name, limit) || (await this.#wait(call, name));
      if (call.hasWaited) core.signal.throwIfAborted();
      if (cursorText !== undefined) call.setCursor(await readCursor(route, cursorText));
      if (method.kind === 'stream') call.ctx.delivered = readCount(request.query[PARAMETER.delivered]?.[0]);
      const { state, use } = this.#plan;
      if (state || use.length > 0) call.offerInput();
      else call.ctx.input = call.input;
      if (state) {
        const made = state(call.ctx as ServerContext<undefined>);
        call.ctx.state = isPending(made) ? await made : made;
      }
      const outcome = use.length === 0 ? work(call, answer) : workInside(use, call, answer);
      // An answer that needs no `await` spares the bus a timer for its deadline.
      const json = (isPending(outcome) ? await outcome : outcome) ?? undefined;
      if (method.kind === 'stream') return answer.close();
      const sent = answer.respond(json === undefined ? 204 : 200, json);
      if (sent !== READY) await sent;
    } catch (error) {
      await answer.fail(error);
    } finally {
      if (resumable) this.handOver.delete(call);
      if (hasMethodTurn) this.#lines.leave(name);
      if (hasKeyTurn) this.#lines.leave(wsid);
    }
  }

  #checkSize({ body }: Request): void {
    const { maxInputBytes } = this.#plan;
    if (body.length <= maxInputBytes) return;
    throw fromStatus(
      413,
      tooLarge('an input', body.length, maxInputBytes, "the service's maxInputBytes").message,
    );
  }

  /** Resolves with a turn, which the caller must leave; rejects without one. */
  async #wait(call: ServedCall, key: bigint | string): Promise<true> {
    const { core, sender, request } = call;
    call.hasWaited = true;
    const { body, header, query, attachments, extra } = request;
    const bytes = body.length + JSON.stringify([header, query, attachments, extra]).length;
    const { signal } = core;
    const observation = observations.get(request);
    await new Promise<void>((resolve, reject) => {
      signal.throwIfAborted();
      const stepOut = this.#lines.join(key, bytes, resolve);
      if (stepOut === undefined) {
        sender.refuse(LINE_FULL);
        throw fromStatus(503, LINE_FULL);
      }
      observation?.waiting(true);
      signal.addEventListener('abort', () => (stepOut(), reject(signal.reason as Error)));
    }).finally(() => observation?.waiting(false));
    return true;
  }
}

/** A unary method's output as JSON; nothing for a stream. */
type Outcome = string | undefined | void;

async function workInside(use: RouterPlan['use'], call: ServedCall, answer: Answer): Promise<Outcome> {
  let outcome: Outcome;
  await through(use, call.ctx, async () => void (outcome = await work(call, answer)));
  return outcome;
}

/** Validates the input and runs the handler. */
function work(call: ServedCall, answer: Answer): Outcome | PromiseLike<Outcome> {
  const { route, request, ctx, core } = call;
  const { name, method, handler } = route;
  if (method.upload !== (request.upload !== undefined))
    throw invalidInput([{ message: `${name} ${method.upload ? 'needs an' : 'takes no'} upload` }]);
  const value = call.input;
  const output = whenReady(validatorOf(method.input)?.validate(value) ?? { value }, (verdict: Verdict) => {
    if (verdict.issues) throw invalidInput(verdict.issues);
    // With `balance`, reading the signal checks the lease, which may have run out since the call came.
    if (core.epoch !== undefined) core.signal.throwIfAborted();
    return handler(verdict.value, ctx);
  });
  return whenReady(output, (given): Outcome | Promise<void> => {
    if (method.kind === 'unary') return toJson(given, 'the output');
    const sent = drain(given, new ItemWriter(call, method, () => answer.open()), call);
    return sent === READY ? undefined : sent;
  });
}
