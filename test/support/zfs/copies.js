// Snapshots, clones and streams. A snapshot is a name and a GUID, and holds no data.
import { dataset, isWithin, mountIfAble, parentOf, parseOptions, settingsOf, tree } from './model.js';

const blank = () => ({ local: {}, received: {}, hidden: [], mounted: false });

export function snapshot(state, args) {
  const { options, operands } = parseOptions(args, '', 'r');
  const [top, name] = operands[0].split('@');
  dataset(state, top);
  for (const each of options.r ? tree(state, top) : [top]) {
    state.lastGuid = (state.lastGuid ?? 0) + 1;
    (state.datasets[each].snapshots ??= {})[name] = String(state.lastGuid);
  }
}

export function clone(state, args) {
  const { options, operands } = parseOptions(args, 'o', '');
  const [[origin], name] = [operands[0].split('@'), operands[1]];
  state.datasets[name] = {
    ...blank(),
    local: settingsOf(options.o),
    root: dataset(state, origin).root,
    origin,
  };
  mountIfAble(state, name);
}

/** The clone takes its origin's snapshots and key, and none of its properties. The key is then no longer loaded. */
export function promote(state, [name]) {
  const entry = dataset(state, name);
  const { origin } = entry;
  const former = state.datasets[origin];
  Object.assign(entry, {
    origin: former.origin,
    key: former.key && { ...former.key, loaded: false },
    snapshots: { ...former.snapshots, ...entry.snapshots },
  });
  Object.assign(former, { origin: name, key: undefined, snapshots: {} });
  for (const each of Object.values(state.datasets)) if (each.root === origin) each.root = name;
}

/** A raw stream, whole or incremental. With `isTree` it is one of `send -R`. */
function receive(state, source, target, { withProperties, isTree }) {
  const renamed = (name) => target + name.slice(source.length);
  for (const name of isTree ? tree(state, source) : [source]) {
    const { root, local, received, hidden, snapshots, isVolume } = dataset(state, name);
    const copy = (state.datasets[renamed(name)] ??= { ...blank(), isVolume });
    copy.snapshots = { ...snapshots };
    copy.root = root && renamed(isTree && isWithin(root, source) ? root : name);
    if (copy.root === renamed(name)) {
      const { key } = state.datasets[root];
      // The key that is loaded stays so, though it no longer fits.
      const loaded = copy.key?.loaded && copy.key.hex !== key.hex ? 'stale' : Boolean(copy.key?.loaded);
      copy.key = { ...key, location: 'prompt', loaded };
    }
    const shown = Object.entries(received).filter(([which]) => !hidden.includes(which));
    if (withProperties) copy.received = { ...Object.fromEntries(shown), ...local };
  }
}

/** `zfs send -w ... | zfs recv -u ...`, or a plain stream that `head` cuts short on its way to `zfs recv -s`. */
export function pipeline(state, line) {
  const partial = /^zfs send \S+ \| head -c \d+ \| zfs recv -s (\S+)$/.exec(line)?.[1];
  if (partial) {
    state.datasets[partial] = { ...blank(), root: state.datasets[parentOf(partial)].root, isPartial: true };
    return;
  }
  const raw = /^zfs send -w (-[pR] )?(?:-[iI] \S+ )?(\S+)@\S+ \| zfs recv -u (?:-F )?(\S+)$/.exec(line);
  if (!raw) throw new Error(`the ZFS stand-in has no pipeline ${line}`);
  receive(state, raw[2], raw[3], { withProperties: Boolean(raw[1]), isTree: raw[1] === '-R ' });
}
