const { exports: subpaths } = require('ibus-nats/package.json');

module.exports = Object.keys(subpaths)
  .filter((subpath) => subpaths[subpath].types)
  .map((subpath) => `ibus-nats${subpath.slice(1)}`);
