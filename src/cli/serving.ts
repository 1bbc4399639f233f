// What the commands that serve HTTP have in common.
import { lastValueFrom } from 'rxjs';
import type { Bus } from '../bus/bus.js';
import { BusError } from '../errors.js';
import { parseInteger, parseTime, type FlagValues } from './flags.js';
import { whenAborted } from './signals.js';

export const SERVER_FLAGS = {
  host: { type: 'string', value: 'address', help: 'the address to listen on; default 127.0.0.1' },
  grace: { type: 'string', value: 'time', help: 'how long requests get to finish at a stop; default 10s' },
} as const;

/** @param port The text of `--listen`, whose default differs by command. */
export function serverSettings(
  { host = '127.0.0.1', grace }: FlagValues<typeof SERVER_FLAGS>,
  port: string,
): { address: { host: string; port: number }; graceMs: number | undefined } {
  return {
    address: { host, port: parseInteger(port, '--listen', 0, 65535) },
    graceMs: grace === undefined ? undefined : parseTime(grace, '--grace'),
  };
}

/** Rejects if the bus closes first: a server that stayed up then could only refuse. */
export async function untilStopped(signal: AbortSignal, bus: Bus | undefined): Promise<void> {
  await Promise.race([whenAborted(signal), ...(bus ? [lastValueFrom(bus.status)] : [])]);
  if (!signal.aborted) throw new BusError('CLOSED', 'the connection to NATS has closed for good');
}
