import { connect, type Socket } from 'node:net';
import { connect as connectTls, TLSSocket } from 'node:tls';
import type { ConnectionOptions } from 'nats';
import { Alarm } from '../async/alarm.js';
import { Fifo } from '../async/fifo.js';
import { leaveServer, protocolOf } from './client-internals.js';
import type { Connection } from './connection.js';

/** A ping follows at least so many bytes, so that pongs keep coming while a long queue drains. */
const STRETCH_BYTES = 256 * 1024;
/** The slowest link that is not taken for a dead one, in bytes a millisecond. */
const SLOWEST_RATE = 4;

/**
 * Drops a client's socket when its server has gone silent. The client's own check counts pongs, which
 * on a slow link queue behind the data, in either direction. Here any byte read is a sign of life.
 */
export class ServerWatch {
  readonly #client: Connection;
  readonly #intervalMs: number;
  readonly #patience: number;
  readonly #alarm = new Alarm(() => this.#check());
  /** The bytes ahead of each unanswered ping, back to the ping before. */
  readonly #stretches = new Fifo<number>();
  #sinceLastPing = 0;
  #heard: { socket: Socket; bytes: number } | undefined;
  #silentIntervals = 0;
  #probe: { socket: Socket; greeted: boolean } | undefined;

  /** @param patience How many silent intervals end the connection. */
  constructor(client: Connection, intervalMs: number, patience: number) {
    this.#client = client;
    this.#intervalMs = intervalMs;
    this.#patience = patience;
    this.#alarm.set(performance.now() + intervalMs);
    void client.closed().then(() => {
      this.#alarm.clear();
      this.#endProbe();
    });
  }

  sent(bytes: number): void {
    if ((this.#sinceLastPing += bytes) >= STRETCH_BYTES) this.#ping();
  }

  #ping(): void {
    this.#stretches.push(this.#sinceLastPing);
    this.#sinceLastPing = 0;
    const answered = (): unknown => this.#stretches.shift();
    this.#client.flush().then(answered, answered);
  }

  #check(): void {
    this.#alarm.set(performance.now() + this.#intervalMs);
    const protocol = protocolOf(this.#client);
    const socket = protocol?.connected ? protocol.transport?.socket : undefined;
    if (!socket) return;
    if (socket !== this.#heard?.socket || socket.bytesRead !== this.#heard.bytes) {
      this.#heard = { socket, bytes: socket.bytesRead };
      this.#silentIntervals = 0;
      this.#endProbe();
    } else if (++this.#silentIntervals >= this.#patience && !this.#mayStillBeReading(socket)) {
      return leaveServer(this.#client);
    }
    this.#ping();
  }

  /**
   * A server says nothing while a large message trickles in, and the kernel hides how far that has got.
   * What tells it from a frozen one is that it still greets a new connection.
   */
  #mayStillBeReading(current: Socket): boolean {
    const { remoteAddress: host, remotePort: port } = current;
    const overdue = this.#silentIntervals * this.#intervalMs > (this.#stretches.peek() ?? 0) / SLOWEST_RATE;
    const ungreeted = this.#probe?.greeted === false;
    this.#endProbe();
    if (overdue || ungreeted || port === undefined) return false;
    // Where TLS comes first, the greeting comes inside it. Nothing is sent or believed, so no certificate is checked.
    const { tls } = (protocolOf(this.#client)?.options ?? {}) as ConnectionOptions;
    const socket =
      current instanceof TLSSocket && tls?.handshakeFirst
        ? connectTls({ host, port, servername: current.servername || undefined, rejectUnauthorized: false })
        : connect({ host, port });
    const probe = { socket, greeted: false };
    this.#probe = probe;
    const greeted = (): void => {
      probe.greeted = true;
      socket.destroy();
    };
    // A server that wants a client's certificate answers with an alert, which shows just as well that it lives.
    socket
      .once('data', greeted)
      .on('error', ({ code }: NodeJS.ErrnoException) => code?.includes('ALERT') && greeted());
    return true;
  }

  #endProbe(): void {
    this.#probe?.socket.destroy();
    this.#probe = undefined;
  }
}
