// An instance in a process of its own. It starts to serve when its parent tells it what.
import { createBus } from 'ibus-nats';
import { files, serveFiles, type Instance } from './files-service.js';

process.on('disconnect', () => process.exit());
const bus = await createBus({ servers: process.argv[2], queues: files.queues });
process.on('message', async (instance: Instance) => process.send?.(await serveFiles(bus, instance)));
process.send?.('connected');
