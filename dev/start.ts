// npm start: the main example, which in a clone can also have the server that is packaged for npm.
import { findNatsServer } from './nats-binary.js';

try {
  if (!process.env.NATS_URL) process.env.NATS_SERVER_BIN ||= findNatsServer();
} catch (error) {
  // The example then runs in memory.
  console.error((error as Error).message);
}
await import('../examples/folder-listing/main.js');
