import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { promisify } from 'node:util';

export interface RabbitMq {
  readonly url: string;
  /** Where it takes TLS, if it was given a certificate. */
  readonly secureUrl: string;
  /** Raises or clears the memory alarm, during which the broker takes no messages. */
  setAlarm(raised: boolean): Promise<void>;
  /** Shuts the broker down in good order, runs `meanwhile`, and starts it with the same port and data. */
  restart(meanwhile?: () => Promise<void>): Promise<void>;
  /** Kills the broker and its port mapper, and removes its data. */
  stop(): Promise<void>;
}

export interface RabbitMqOptions {
  /** Further lines of `rabbitmq.conf`. */
  config?: readonly string[];
  /** The paths of PEM files. */
  tls?: { cert: string; key: string };
}

/** Debian's `/usr/sbin/rabbitmq-server` only wraps this one, to run it as the system's own broker. */
const DEBIAN_FOLDER = '/usr/lib/rabbitmq/bin';

const running = new Set<ChildProcess>();
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));

/** `RABBITMQ_SERVER_BIN`, else an installed server, if there is one. */
export function findRabbitMq(): string | undefined {
  const folders = [DEBIAN_FOLDER, ...(process.env.PATH ?? '').split(delimiter)];
  const installed = folders.map((folder) => join(folder, 'rabbitmq-server'));
  return process.env.RABBITMQ_SERVER_BIN || installed.find(existsSync);
}

/** Starts a broker of its own, whose AMQP, distribution and port mapper all listen on loopback only. */
export async function startRabbitMq({ config = [], tls }: RabbitMqOptions = {}): Promise<RabbitMq> {
  const binary = findRabbitMq();
  if (!binary) throw new Error('rabbitmq-server is not installed');
  const folder = mkdtempSync(join(tmpdir(), 'ibus-rabbitmq-'));
  const [amqpPort, distributionPort, mapperPort, securePort] = await freePorts(4);
  const settings = [
    `listeners.tcp.1 = 127.0.0.1:${amqpPort}`,
    'log.console = true',
    'log.file = false',
    ...config,
  ];
  if (tls) {
    settings.push(`listeners.ssl.1 = 127.0.0.1:${securePort}`);
    settings.push(`ssl_options.certfile = ${tls.cert}`, `ssl_options.keyfile = ${tls.key}`);
  }
  writeFileSync(join(folder, 'rabbitmq.conf'), `${settings.join('\n')}\n`);
  writeFileSync(join(folder, 'plugins'), '[].\n');
  const env = {
    PATH: process.env.PATH,
    LANG: 'C.UTF-8',
    HOME: folder,
    ERL_EPMD_ADDRESS: '127.0.0.1',
    ERL_EPMD_PORT: String(mapperPort),
    // Also read by the helper nodes that the broker starts, which would leave a port mapper behind.
    ERL_AFLAGS: '-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}',
    RABBITMQ_NODENAME: 'rabbit@localhost',
    RABBITMQ_DIST_PORT: String(distributionPort),
    RABBITMQ_CONF_ENV_FILE: join(folder, 'none'),
    RABBITMQ_ADVANCED_CONFIG_FILE: join(folder, 'none.config'),
    RABBITMQ_CONFIG_FILE: join(folder, 'rabbitmq.conf'),
    RABBITMQ_ENABLED_PLUGINS_FILE: join(folder, 'plugins'),
    RABBITMQ_MNESIA_BASE: join(folder, 'data'),
    RABBITMQ_LOG_BASE: folder,
    RABBITMQ_SERVER_ERL_ARGS: '+S 2:2 +sbwt none +sbwtdcpu none +sbwtdio none',
    // Makes the start script become the broker, so that signals reach it.
    RUNNING_UNDER_SYSTEMD: 'true',
  };

  const mapper = launch('epmd', folder, env);
  let broker = launch(binary, folder, env);
  const stop = async (): Promise<void> => {
    await Promise.all([broker.end('SIGKILL'), mapper.end('SIGKILL')]);
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  };
  const started = (): Promise<void> =>
    broker.printed('Server startup complete').catch(async (error: unknown) => {
      await stop();
      throw error;
    });
  await started();
  return {
    url: `amqp://guest:guest@127.0.0.1:${amqpPort}`,
    secureUrl: `amqps://guest:guest@127.0.0.1:${securePort}`,
    async setAlarm(raised) {
      const args = ['-n', env.RABBITMQ_NODENAME, 'set_vm_memory_high_watermark', raised ? '0.00001' : '0.9'];
      await promisify(execFile)(join(dirname(binary), 'rabbitmqctl'), args, { cwd: folder, env });
    },
    async restart(meanwhile) {
      await broker.end('SIGTERM');
      await meanwhile?.();
      broker = launch(binary, folder, env);
      await started();
    },
    stop,
  };
}

function launch(program: string, cwd: string, env: NodeJS.ProcessEnv) {
  const child = spawn(program, [], { cwd, env, stdio: ['ignore', 'pipe', 'pipe'] });
  let log = '';
  running.add(child);
  child.on('error', (error) => (log += error.message));
  for (const output of [child.stdout, child.stderr]) output.on('data', (chunk) => (log += chunk));
  const exited = new Promise((resolve) => child.on('close', resolve)).then(() => running.delete(child));
  return {
    printed: (text: string) =>
      new Promise<void>((resolve, reject) => {
        child.stdout.on('data', () => log.includes(text) && resolve());
        void exited.then(() => reject(new Error(`${program} did not start:\n${log}`)));
      }),
    async end(signal: NodeJS.Signals) {
      child.kill(signal);
      await exited;
    },
  };
}

/** From below the range that systems hand out, so that no socket takes one while the broker boots. */
async function freePorts(count: number): Promise<number[]> {
  const ports = new Set<number>();
  while (ports.size < count) {
    const server = createServer().listen(10_000 + Math.floor(Math.random() * 20_000), '127.0.0.1');
    try {
      await once(server, 'listening');
      ports.add((server.address() as AddressInfo).port);
      await once(server.close(), 'close');
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
    }
  }
  return [...ports];
}
