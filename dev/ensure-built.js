// Lets `npm start` and `npm test` work on a fresh clone. Installing builds too, through `prepare`.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

const root = new URL('..', import.meta.url);
const installed = existsSync(new URL('node_modules/typescript', root));
const command = installed ? 'npm run --silent build' : 'npm ci --include=dev --no-audit --no-fund';
process.exitCode = spawnSync(command, { cwd: root, shell: true, stdio: 'inherit' }).status ?? 1;
