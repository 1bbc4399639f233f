import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findNatsServer } from '../nats-binary.js';

/** A user's project, empty at first. */
export class Project {
  readonly folder: string;
  readonly #env: NodeJS.ProcessEnv;

  constructor(folder: string, natsUrl: string) {
    this.folder = folder;
    this.#env = {
      ...process.env,
      NATS_URL: natsUrl,
      NATS_SERVER_BIN: findNatsServer(),
      DENO_NO_UPDATE_CHECK: '1',
      DO_NOT_TRACK: '1',
    };
    mkdirSync(folder);
    this.write('package.json', '{"private":true}');
  }

  path(name: string): string {
    return join(this.folder, name);
  }

  has(name: string): boolean {
    return existsSync(this.path(name));
  }

  write(name: string, text: string): void {
    writeFileSync(this.path(name), text);
  }

  install(...specs: string[]): void {
    this.run('npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', '--loglevel=error', ...specs);
  }

  /** Runs one of the project's own commands, or else one on the path. Gives its output, or throws with it. */
  run(command: string, ...args: string[]): string {
    const own = `node_modules/.bin/${command}`;
    return execFileSync(this.has(own) ? this.path(own) : command, args, {
      cwd: this.folder,
      env: this.#env,
      encoding: 'utf8',
      stdio: 'pipe',
      timeout: 600_000,
    });
  }
}
