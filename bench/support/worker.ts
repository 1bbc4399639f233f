// A child process whose functions the parent calls.
import { fork } from 'node:child_process';
import { once } from 'node:events';

type Procedures = Record<string, (...args: never[]) => unknown>;

export interface Worker<P extends Procedures> {
  call<Name extends keyof P & string>(
    name: Name,
    ...args: Parameters<P[Name]>
  ): Promise<Awaited<ReturnType<P[Name]>>>;
  kill(): Promise<void>;
}

/** Resolves once the child has called `expose`. */
export async function startWorker<P extends Procedures>(file: URL, args: string[] = []): Promise<Worker<P>> {
  const child = fork(file, args, { serialization: 'advanced' });
  const exited = once(child, 'exit');
  const pending = new Map<number, { resolve(value: never): void; reject(error: unknown): void }>();
  let count = 0;
  const answer = (id: number): Promise<never> =>
    new Promise((resolve, reject) => pending.set(id, { resolve, reject }));

  child.on('message', ({ id, value, error }: { id: number; value: never; error?: string }) => {
    if (error === undefined) pending.get(id)?.resolve(value);
    else pending.get(id)?.reject(new Error(error));
    pending.delete(id);
  });
  void exited.then(() =>
    pending.forEach(({ reject }) => reject(new Error(`worker ${args.join(' ')} exited`))),
  );
  await answer(0);
  return {
    call(name, ...callArgs) {
      child.send({ id: ++count, name, args: callArgs });
      return answer(count);
    },
    async kill() {
      child.kill('SIGKILL');
      await exited;
    },
  };
}

/** The child's side. It exits with its parent. */
export function expose(procedures: Procedures): void {
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ id, name, args }: { id: number; name: string; args: never[] }) => {
    try {
      process.send?.({ id, value: await procedures[name]?.(...args) });
    } catch (error) {
      process.send?.({ id, error: (error as Error).stack ?? String(error) });
    }
  });
  process.send?.({ id: 0 });
}
