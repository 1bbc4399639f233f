// The process of one contender's handler or caller.
import { expose } from '../support/worker.js';
import type { Client, Contender } from './contender.js';
import { WORKLOADS, type WorkloadName } from './workloads.js';

const contender = ((await import(process.argv[2] ?? '')) as { default: Contender }).default;
let client: Client = {};

const procedures = {
  serve: (natsUrl: string) => contender.serve(natsUrl),
  connect: async (address: string) => void (client = await contender.connect(address)),
  run: (name: WorkloadName, ms: number, rate: number | undefined) => WORKLOADS[name](client, ms, rate),
};

export type Side = typeof procedures;
expose(procedures);
