// Ways to stand between a bus and its connection.

/** Passes each publish through `change`, which may return other data, or `null` to lose the message. */
export function intercepted(connection, change) {
  const publish = connection.publish.bind(connection);
  connection.publish = (subject, data, options) => {
    const changed = change(subject, data, options);
    if (changed !== null) publish(subject, changed ?? data, options);
  };
  return connection;
}

/** Makes a caller offer version 1, as the first release does. */
export function offeringVersion1(connection) {
  return intercepted(connection, (subject, data) =>
    /^q\d/.test(subject)
      ? Buffer.from(String(Buffer.from(data)).replace('"IbusExt":[2,', '"IbusExt":[1,'))
      : data,
  );
}

/** Loses the first `count` messages that `matches` picks. `lost` says how many it has. */
export function losing(connection, matches, count = 1) {
  connection.lost = 0;
  return intercepted(connection, (subject, data) =>
    connection.lost < count && matches(subject, data) ? (connection.lost++, null) : data,
  );
}

export const isRequest = (_subject, data) => data[0] === 0x7b;
export const isFrame = (_subject, data) => data[0] === 0xe1 && data.length > 24;
export const closesFlow = (subject, data) => isFrame(subject, data) && data.at(-5) === 1;
export const isControl = (kind) => (subject, data) =>
  subject.startsWith('_IBUS.') && data[0] === ['credit', 'cancel', 'receipt', 'probe', 'done'].indexOf(kind);
