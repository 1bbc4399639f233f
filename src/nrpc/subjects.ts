import { checkKeys, invalid, show } from '../errors.js';
import { isLiteralSubject } from '../transport/subjects.js';
import type { Encoding, Params } from './definition-types.js';

/** The tokens of a subject: fixed ones, and slots for parameters. */
export type Template = readonly (string | { readonly param: string })[];

export function heartbeatSubject(inbox: string): string {
  return `${inbox}.heartbeat`;
}

export function checkToken(value: unknown, what: string): void {
  if (!isLiteralSubject(value) || value.includes('.'))
    throw invalid(
      `${what} must be one subject token, without dots, wildcards or whitespace, not ${show(value)}`,
    );
}

/** Returns a copy. Throws `INVALID_ARGUMENT` for a name that `template` lacks, or an unusable value. */
export function checkParams(params: Params | undefined, template: Template): Params {
  if (params === undefined) return {};
  const names = new Set(template.flatMap((token) => (typeof token === 'string' ? [] : [token.param])));
  checkKeys(params, 'params', [...names]);
  for (const [name, value] of Object.entries(params)) checkToken(value, `the parameter ${name}`);
  return { ...params };
}

/** The subject of a call or publication. `given` is checked here, and overrides `defaults`. */
export function subjectOf(
  template: Template,
  defaults: Params,
  given: Params | undefined,
  encoding: Encoding,
): string {
  const tokens = fill(template, { ...defaults, ...checkParams(given, template) }, (name) => {
    throw invalid(`the subject parameter ${name} has no value; give one in params`);
  });
  const subject = encoding === 'json' ? `${tokens}.json` : tokens;
  if (!isLiteralSubject(subject)) throw invalid(`the subject ${show(subject)} is too long`);
  return subject;
}

/** What a server listens to: any value for each parameter that is not `pinned`. */
export function wildcardOf(template: Template, pinned: Params): string {
  return fill(template, pinned, () => '*');
}

/** What a received subject has in the place of an encoding, or `undefined` if it is too short. */
export function encodingIn(tokens: readonly string[], template: Template): string | undefined {
  return tokens.length < template.length ? undefined : tokens.slice(template.length).join('.') || 'protobuf';
}

/** The parameters in a received subject that has at least as many tokens as `template`. */
export function paramsIn(tokens: readonly string[], template: Template): Params {
  return Object.fromEntries(
    template.flatMap((token, index) =>
      typeof token === 'string' ? [] : [[token.param, tokens[index] ?? '']],
    ),
  );
}

function fill(template: Template, params: Params, missing: (name: string) => string): string {
  const valueOf = (name: string): string => (Object.hasOwn(params, name) && params[name]) || missing(name);
  return template.map((token) => (typeof token === 'string' ? token : valueOf(token.param))).join('.');
}
