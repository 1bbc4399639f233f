import type { Command } from '../command.js';
import { decode } from './decode.js';
import { gateway } from './gateway.js';
import { postman } from './postman.js';
import { request } from './request.js';
import { services } from './services.js';
import { stats } from './stats.js';

/** In the order that the help lists them. */
export const COMMANDS: readonly Command[] = [request, services, stats, decode, gateway, postman];
