import { createBus, type Bus, type QueueService } from 'ibus-nats';
import { expose } from '../support/worker.js';
import { handler } from './contenders/ibus.js';

let bus: Bus;
const services = new Map<string, QueueService>();

const procedures = {
  connect: async (servers: string, queues: Record<string, number>) =>
    void (bus = await createBus({ servers, queues })),
  serve: async (queue: string) => void services.set(queue, await bus.serve({ queue, handler })),
  stop: (queue: string) => services.get(queue)?.stop(),
};

export type ScalingHandler = typeof procedures;
expose(procedures);
