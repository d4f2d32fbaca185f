import { changeKey, loadKey, readKey, unloadKey } from './keys.js';
import { clone, promote, snapshot } from './copies.js';
import {
  dataset,
  exists,
  isReadOnly,
  MAX_VALUE_BYTES,
  markMounted,
  mountIfAble,
  parentOf,
  parseOptions,
  poolOf,
  property,
  Refusal,
  release,
  settingsOf,
  splitSetting,
  tree,
  valueOf,
  whyUnmountable,
} from './model.js';

const NATIVE = ['readonly', 'mountpoint', 'canmount', 'zoned'];
const AT_CREATION = ['encryption', 'keyformat', 'keylocation', 'compression', 'atime'];
export const isSettable = (which) => which.includes(':') || [...NATIVE, ...AT_CREATION].includes(which);
const isTooLong = (value) => Buffer.byteLength(value) > MAX_VALUE_BYTES;
export const table = (rows) => rows.map((row) => `${row.join('\t')}\n`).join('');

/** A dataset to add to the state, for `zfs create` and `zpool create` alike. */
export function newDataset(state, name, settings, input) {
  const refuse = (reason) => new Refusal(1, `cannot create '${name}': ${reason}`);
  const { encryption, keyformat, keylocation = 'prompt', ...local } = settings;
  const entry = { local, received: {}, hidden: [], mounted: false };
  if (keyformat) {
    const kind = { format: keyformat, location: keylocation };
    Object.assign(entry, {
      root: name,
      key: { ...kind, hex: readKey(state, kind, input, refuse), loaded: true },
    });
  } else if (encryption !== 'off') {
    entry.root = state.datasets[parentOf(name)]?.root;
    if (encryption && !entry.root) throw refuse('Keyformat required for new encryption root.');
    if (entry.root && !state.datasets[entry.root].key.loaded)
      throw refuse("encryption root's key is not loaded or provided");
  }
  if (Object.values(local).some(isTooLong))
    throw new Refusal(null, `internal error: cannot create '${name}': Argument list too long`);
  return entry;
}

function create(state, args, input) {
  const { options, operands } = parseOptions(args, 'oV', 'u');
  const [name] = operands;
  const refuse = (reason) => new Refusal(1, `cannot create '${name}': ${reason}`);
  if (!exists(state, poolOf(name))) throw refuse(`no such pool '${poolOf(name)}'`);
  if (exists(state, name)) throw refuse('dataset already exists');
  if (!exists(state, parentOf(name))) throw refuse('parent does not exist');
  state.datasets[name] = {
    ...newDataset(state, name, settingsOf(options.o), input),
    isVolume: Boolean(options.V),
  };
  if (!options.u) mountIfAble(state, name);
}

/** Prints the rows of the datasets that exist, and then fails if any does not. */
function report(state, names, options, rowsOf) {
  const found = names.filter((name) => exists(state, name)).sort();
  const chosen =
    names.length === 0 ? tree(state) : options.r ? found.flatMap((top) => tree(state, top)) : found;
  const stdout = table(chosen.flatMap(rowsOf));
  const missing = names.filter((name) => !found.includes(name));
  if (missing.length === 0) return stdout;
  throw new Refusal(
    1,
    missing.map((name) => `cannot open '${name}': dataset does not exist`).join('\n'),
    stdout,
  );
}

function get(state, args) {
  const { options, operands } = parseOptions(args, 'ostd', 'Hpr');
  const [properties, ...names] = operands;
  const types = options.t?.[0].split(',') ?? ['filesystem', 'volume'];
  function rows(name, which, [value, source], received = '-') {
    if (options.s && !options.s[0].split(',').includes(source === '-' ? 'none' : source)) return [];
    const fields = { name, property: which, value, source, received };
    return [options.o[0].split(',').map((field) => fields[field])];
  }
  return report(state, names, options, (name) => {
    const { isVolume, received, snapshots = {} } = state.datasets[name];
    if (options.d && properties === 'guid' && types.includes('snapshot'))
      return Object.entries(snapshots).flatMap(([each, guid]) =>
        rows(`${name}@${each}`, 'guid', [guid, '-']),
      );
    if (!types.includes(isVolume ? 'volume' : 'filesystem')) return [];
    return properties
      .split(',')
      .flatMap((which) => rows(name, which, property(state, name, which), received[which]));
  });
}

function list(state, args) {
  const { options, operands } = parseOptions(args, 'ot', 'Hpr');
  return report(state, operands, options, (name) => [
    options.o[0].split(',').map((which) => valueOf(state, name, which)),
  ]);
}

function set(state, args) {
  const name = args.at(-1);
  const entry = dataset(state, name);
  const refuse = (reason) => new Refusal(255, `cannot set property for '${name}': ${reason}`);
  const settings = args.slice(0, -1).map(splitSetting);
  for (const [index, [which]] of settings.entries()) {
    if (settings.findIndex(([other]) => other === which) < index)
      throw new Refusal(255, `property '${which}' specified multiple times`);
    if (which === 'keyformat') throw refuse("'keyformat' is readonly");
    if (which === 'keylocation' && !entry.key)
      throw refuse('keylocation may only be set on encryption roots');
    if (![...NATIVE, 'keylocation'].includes(which) && !/^[a-z0-9._-]*:[a-z0-9:._-]*$/.test(which))
      throw refuse(`invalid property '${which}'`);
  }
  if (isReadOnly(state, name)) throw refuse('pool is read-only');
  for (const [which, value] of settings) {
    if (which === 'keylocation') entry.key.location = value;
    else if (!isTooLong(value)) entry.local[which] = value;
  }
  if (settings.some(([, value]) => isTooLong(value))) throw refuse('property value too long');
}

function inherit(state, args) {
  const { options, operands } = parseOptions(args, '', 'S');
  const [which, ...names] = operands;
  for (const name of names.filter((candidate) => exists(state, candidate))) {
    if (isReadOnly(state, name))
      throw new Refusal(1, `cannot inherit ${which} for '${name}': pool is read-only`);
    const entry = state.datasets[name];
    delete entry.local[which];
    entry.hidden = entry.hidden.filter((other) => other !== which);
    if (!options.S && which in entry.received) entry.hidden.push(which);
  }
  for (const name of names) dataset(state, name);
}

function mount(state, [name]) {
  if (name === '-a') return tree(state).forEach((each) => mountIfAble(state, each));
  if (!name) {
    const mounted = tree(state).filter((each) => state.datasets[each].mounted);
    mounted.sort((a, b) => state.datasets[a].mounted - state.datasets[b].mounted);
    return mounted.map((each) => `${each.padEnd(30)}  ${valueOf(state, each, 'mountpoint')}\n`).join('');
  }
  if (dataset(state, name).isVolume)
    throw new Refusal(1, `cannot open '${name}': operation not applicable to datasets of this type`);
  const reason = whyUnmountable(state, name);
  if (reason) throw new Refusal(1, `cannot mount '${name}': ${reason}`);
  markMounted(state, name);
}

function unmount(state, args) {
  const { options, operands } = parseOptions(args, '', 'u');
  const [name] = operands;
  if (!dataset(state, name).mounted) throw new Refusal(1, `cannot unmount '${name}': not currently mounted`);
  const busy = tree(state, name).find((each) => state.datasets[each].isBusy && state.datasets[each].mounted);
  if (busy)
    throw new Refusal(1, `cannot unmount '${valueOf(state, busy, 'mountpoint')}': pool or dataset is busy`);
  release(state, name, Boolean(options.u));
}

function destroy(state, args) {
  const [name] = parseOptions(args, '', 'r').operands;
  dataset(state, name);
  for (const each of tree(state, name)) delete state.datasets[each];
}

/** Only `recv -A`. Streams are modelled by `receive`. */
function recv(state, args) {
  const [name] = parseOptions(args, '', 'A').operands;
  if (dataset(state, name).isPartial) delete state.datasets[name];
}

export const ZFS = {
  create,
  get,
  list,
  set,
  inherit,
  mount,
  unmount,
  destroy,
  snapshot,
  clone,
  promote,
  recv,
  'load-key': loadKey,
  'unload-key': unloadKey,
  'change-key': changeKey,
};
