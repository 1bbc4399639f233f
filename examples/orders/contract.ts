// All that a service, its callers and a web page share.
import { defineContract, stream, unary } from 'ibus-nats/contract';
import * as z from 'zod';

const Id = z.int32().min(0);
const Time = z.iso.datetime({ precision: 3 });
const Shop = z.object({ shop: z.string().min(1) });
const Ref = Shop.extend({ id: Id });
export const Line = z.object({ product: z.string().min(1), quantity: z.int32().positive() });
const Order = Line.extend({
  id: Id,
  /** Counts a shop's orders without gaps, which is why writes are ordered. */
  number: z.int(),
  createdAt: Time.transform((text) => new Date(text)),
});

/** An order as a service sends it, before its time has become a `Date`. */
export type OrderRow = z.input<typeof Order>;

const byShop = ({ shop }: { shop: string }): string => shop;

export const orders = defineContract({
  queue: 'orders',
  partitions: 4,
  methods: {
    get: unary({
      input: Ref,
      output: Order,
      key: byShop,
      idempotent: true,
      errors: { NOT_FOUND: { status: 404, data: Ref } },
    }),
    place: unary({ input: Shop.extend(Line.shape), output: Order, key: byShop, ordered: true }),
    /** Takes lines of `product,quantity`, and stores all of them or none. */
    load: unary({
      input: Shop,
      output: z.object({ count: z.int() }),
      key: byShop,
      ordered: true,
      upload: true,
      errors: { BAD_LINE: { status: 422, data: z.object({ line: z.int() }) } },
    }),
    /** Oldest first. The orders of one upload share their time, so the cursor needs the id too. */
    list: stream({
      input: Shop,
      item: Order,
      key: byShop,
      cursor: (order) => [order.createdAt.toISOString(), order.id],
      cursorSchema: z.tuple([Time, Id]),
    }),
    /** The orders that come in from now on. It never ends. */
    watch: stream({ input: Shop, item: Order, key: byShop, cursor: (order) => order.id, cursorSchema: Id }),
  },
});
