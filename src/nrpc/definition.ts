import { getOption, type DescMethod, type DescService } from '@bufbuild/protobuf';
import { invalid, show } from '../errors.js';
import { isLiteralSubject } from '../transport/subjects.js';
import type { DefinitionOptions, Pattern } from './definition-types.js';
import * as nrpc from './nrpc_pb.js';
import { checkToken, type Template } from './subjects.js';

/** A method of a service, with its nRPC options applied. */
export interface MethodDefinition extends Pick<DescMethod, 'input' | 'output' | 'name' | 'localName'> {
  /** The service's full name, such as `depot.Stock`. */
  readonly service: string;
  /** `Service.Method`, for messages. */
  readonly title: string;
  readonly pattern: Pattern;
  readonly pollable: boolean;
  /** The whole subject, less the encoding. */
  readonly template: Template;
}

export interface ServiceDefinition {
  /** With its package, such as `depot.Stock`. */
  readonly name: string;
  /** The start of every subject: package, service and their parameters. */
  readonly prefix: Template;
  /** By subject token. */
  readonly methods: ReadonlyMap<string, MethodDefinition>;
}

export const DEFINITION_KEYS = ['streamed', 'packageSubject', 'registry'];

/** Throws `INVALID_ARGUMENT` for a service that cannot be put on NATS subjects. */
export function defineService(service: DescService, options: DefinitionOptions<unknown>): ServiceDefinition {
  if (service?.kind !== 'service')
    throw invalid(`expected a service descriptor from protoc-gen-es 2, not ${show(service)}`);
  const { file } = service;
  const levels = {
    package: getOption(file, nrpc.packageSubjectParams),
    service: getOption(service, nrpc.serviceSubjectParams),
    method: service.methods.flatMap((method) => getOption(method, nrpc.methodSubjectParams)),
  };
  /** A name that several levels use is told apart as `package.id`, `service.id` and `method.id`. */
  const slots = (level: keyof typeof levels, names = levels[level]): Template =>
    names.map((name, index) => {
      if (names.indexOf(name) !== index)
        throw invalid(`${service.name} declares the ${level} parameter ${show(name)} twice`);
      const shared = Object.values(levels).filter((each) => each.includes(name)).length > 1;
      return { param: shared ? `${level}.${name}` : name };
    });

  // Go falls back on the package name only in a file without any option, even `go_package`.
  const { packageSubject = file.proto.options ? getOption(file, nrpc.packageSubject) : file.proto.package } =
    options;
  const serviceSubject =
    getOption(service, nrpc.serviceSubject) || byRule(service.name, getOption(file, nrpc.serviceSubjectRule));
  const prefix = [
    ...(packageSubject === '' ? [] : tokensOf(packageSubject, 'packageSubject')),
    ...slots('package'),
    ...tokensOf(serviceSubject, `the serviceSubject of ${service.name}`),
    ...slots('service'),
  ];

  const methods = new Map<string, MethodDefinition>();
  for (const method of service.methods) {
    const { name, localName, input, output } = method;
    const title = `${service.name}.${name}`;
    const token =
      getOption(method, nrpc.methodSubject) || byRule(name, getOption(file, nrpc.methodSubjectRule));
    checkToken(token, `the methodSubject of ${title}`);
    const rival = methods.get(token);
    if (rival) throw invalid(`${rival.title} and ${title} share the subject token ${show(token)}`);
    const pattern = patternOf(method);
    const pollable = pattern === 'unary' && getOption(method, nrpc.pollingEnabled);
    const template = [...prefix, token, ...slots('method', getOption(method, nrpc.methodSubjectParams))];
    methods.set(token, {
      service: service.typeName,
      title,
      name,
      localName,
      input,
      output,
      pattern,
      pollable,
      template,
    });
  }
  if (options.streamed !== undefined) checkStreamed(options.streamed, [...methods.values()]);
  return { name: service.typeName, prefix, methods };
}

function byRule(name: string, rule: nrpc.SubjectRule): string {
  return rule === nrpc.SubjectRule.TOLOWER ? name.toLowerCase() : name;
}

function tokensOf(subject: unknown, what: string): string[] {
  if (isLiteralSubject(subject)) return subject.split('.');
  throw invalid(`${what} must be a subject without whitespace or wildcards, not ${show(subject)}`);
}

function patternOf(method: DescMethod): Pattern {
  if (method.input.typeName === nrpc.NoRequestSchema.typeName) return 'noRequest';
  if (method.output.typeName === nrpc.NoReplySchema.typeName) return 'noReply';
  return getOption(method, nrpc.streamedReply) ? 'streamed' : 'unary';
}

function checkStreamed(listed: unknown, methods: MethodDefinition[]): void {
  const actual = methods.filter(({ pattern }) => pattern === 'streamed').map(({ localName }) => localName);
  const matches =
    Array.isArray(listed) && listed.length === actual.length && actual.every((name) => listed.includes(name));
  if (!matches)
    throw invalid(
      `streamed must list the methods that have the option streamedReply: ${JSON.stringify(actual)}`,
    );
}
