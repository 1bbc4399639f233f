/**
 * Returns the function that gives an object a member whose value is made on first use. Unlike a
 * class's getter it is the object's own, so it survives `{ ...object }`; unlike a literal's, it is cheap.
 */
export function lazyMember<T extends object>(
  name: keyof T,
  read: (object: T) => unknown,
): (object: T) => void {
  const descriptor = {
    enumerable: true,
    get(this: T): unknown {
      return read(this);
    },
  };
  return (object) => void Object.defineProperty(object, name, descriptor);
}
