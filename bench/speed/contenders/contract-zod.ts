import { z } from 'zod';
import { contractContender } from './contract.js';

const [text, number] = [z.string(), z.number()];

export default contractContender('zod', {
  text,
  count: number,
  row: z.object({ id: number, customer: text, city: text, total: number, paid: z.boolean(), currency: text }),
  wideRow: z.object({
    id: number,
    customer: text,
    address: z.object({ street: text, city: text, position: z.array(number) }),
    lines: z.array(z.object({ sku: text, title: text, quantity: number, price: number })),
    note: text.nullable(),
    placedAt: text,
  }),
});
