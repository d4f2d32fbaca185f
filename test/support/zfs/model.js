// The state of the ZFS stand-in: plain data, so that it can live in a file. JavaScript, so that node runs it as it is.

export const emptyState = () => ({ moduleLoaded: true, pools: {}, datasets: {}, keyFiles: {} });

/** Ends a command. A `code` of null stands for death by SIGABRT. */
export class Refusal extends Error {
  constructor(code, message, stdout = '') {
    super(message);
    Object.assign(this, { code, stdout });
  }
}

export const MAX_VALUE_BYTES = 8191;
export const poolOf = (name) => name.split('/')[0];
export const parentOf = (name) => (name.includes('/') ? name.replace(/\/[^/]*$/, '') : undefined);
export const isWithin = (name, top) => name === top || name.startsWith(`${top}/`);
export const splitSetting = (setting) => /^([^=]*)=([^]*)$/.exec(setting).slice(1);
export const exists = (state, name) => Boolean(state.datasets[name] && state.pools[poolOf(name)].imported);
export const isReadOnly = (state, name) => state.pools[poolOf(name)].readonly;

/** The imported datasets at or below `top`, or all of them. */
export const tree = (state, top) =>
  Object.keys(state.datasets)
    .filter((name) => exists(state, name) && (!top || isWithin(name, top)))
    .sort();

export function dataset(state, name, code = 1) {
  if (!exists(state, name)) throw new Refusal(code, `cannot open '${name}': dataset does not exist`);
  return state.datasets[name];
}

/** As getopt: `valued` lists the letters that take a value. Each option maps to the list of its values. */
export function parseOptions(args, valued, plain) {
  const [options, operands, rest] = [{}, [], [...args]];
  while (rest.length > 0) {
    const arg = rest.shift();
    if (!arg.startsWith('-')) operands.push(arg);
    for (let index = 1; arg.startsWith('-') && index < arg.length; index++) {
      const letter = arg[index];
      if (!(valued + plain).includes(letter)) throw new Error(`the ZFS stand-in has no option ${arg}`);
      options[letter] ??= [];
      if (!valued.includes(letter)) continue;
      options[letter].push(arg.slice(index + 1) || rest.shift());
      break;
    }
  }
  return { options, operands };
}

export const settingsOf = (list = []) => Object.fromEntries(list.map(splitSetting));

function inherited(state, name, property) {
  for (let owner = name; owner; owner = parentOf(owner)) {
    const { local, received, hidden } = state.datasets[owner];
    const value = local[property] ?? (hidden.includes(property) ? undefined : received[property]);
    if (value === undefined) continue;
    const source = owner !== name ? `inherited from ${owner}` : property in local ? 'local' : 'received';
    return { value, source, owner };
  }
  return undefined;
}

function mountpoint(state, name) {
  const set = inherited(state, name, 'mountpoint');
  if (!set) return [`/${name}`, 'default'];
  return [set.value.startsWith('/') ? set.value + name.slice(set.owner.length) : set.value, set.source];
}

/** `[value, source]`. */
export function property(state, name, which) {
  const { root, mounted, isVolume, isPartial, local, received } = state.datasets[name];
  const key = state.datasets[root]?.key;
  const set = inherited(state, name, which);
  if (isVolume && ['mounted', 'mountpoint', 'canmount', 'zoned'].includes(which)) return ['-', '-'];
  switch (which) {
    case 'name':
      return [name, '-'];
    case 'encryption':
      return key ? ['aes-256-gcm', '-'] : ['off', 'default'];
    case 'encryptionroot':
      return [root ?? '-', '-'];
    case 'keystatus':
      return [key ? (key.loaded ? 'available' : 'unavailable') : '-', '-'];
    case 'keyformat':
      return key ? [key.format, '-'] : ['none', 'default'];
    case 'keylocation':
      return root === name ? [key.location, 'local'] : ['none', 'default'];
    case 'pbkdf2iters':
      return key?.format === 'passphrase' ? ['350000', '-'] : ['0', 'default'];
    case 'mounted':
      return [mounted ? 'yes' : 'no', '-'];
    case 'mountpoint':
      return mountpoint(state, name);
    case 'canmount':
      if (local.canmount) return [local.canmount, 'local'];
      return received.canmount ? [received.canmount, 'received'] : ['on', 'default'];
    case 'inconsistent':
      return [isPartial ? '1' : '0', '-'];
    case 'zoned':
      return set ? [set.value, set.source] : ['off', 'default'];
    default:
      if (!which.includes(':')) throw new Refusal(2, `bad property list: invalid property '${which}'`);
      return set ? [set.value, set.source] : ['-', '-'];
  }
}

export const valueOf = (state, name, which) => property(state, name, which)[0];

export function whyUnmountable(state, name) {
  const [mountpoint, { mounted, isPartial }] = [valueOf(state, name, 'mountpoint'), state.datasets[name]];
  if (valueOf(state, name, 'zoned') === 'on') return 'dataset is exported to a local zone';
  if (mountpoint === 'legacy') return 'legacy mountpoint\nuse mount(8) to mount this filesystem';
  if (mountpoint === 'none') return 'no mountpoint set';
  if (valueOf(state, name, 'canmount') === 'off') return "'canmount' property is set to 'off'";
  if (valueOf(state, name, 'keystatus') === 'unavailable') return 'encryption key not loaded';
  if (isPartial)
    return 'Contains partially-completed state from "zfs receive -s", which can be resumed with "zfs send -t"';
  if (mounted) return 'filesystem already mounted';
  return state.datasets[state.datasets[name].root]?.key.loaded === 'stale' ? 'Permission denied' : undefined;
}

/** `mounted` counts up, and so keeps the order in which the mounts were made. */
export function markMounted(state, name) {
  state.datasets[name].mounted =
    1 + Math.max(...Object.values(state.datasets).map(({ mounted }) => mounted || 0));
}

export function mountIfAble(state, name) {
  if (valueOf(state, name, 'canmount') === 'on' && !whyUnmountable(state, name)) markMounted(state, name);
}

/** Unmounts a tree, and with `unload` drops its keys. */
export function release(state, top, unload) {
  for (const name of tree(state, top)) {
    const entry = state.datasets[name];
    entry.mounted = false;
    if (unload && entry.key) entry.key.loaded = false;
  }
}

export function powerCut(state) {
  release(state, undefined, true);
  for (const pool of Object.values(state.pools)) pool.imported = false;
}
