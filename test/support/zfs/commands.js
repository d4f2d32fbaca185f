import { isSettable, newDataset, table, ZFS } from './datasets.js';
import { mountIfAble, parseOptions, Refusal, release, settingsOf, tree } from './model.js';

function pool(state, name) {
  if (!state.pools[name]?.imported) throw new Refusal(1, `cannot open '${name}': no such pool`);
  return state.pools[name];
}

function create(state, args, input) {
  const { options, operands } = parseOptions(args, 'oOmRt', 'fd');
  const name = options.t?.[0] ?? operands[0];
  const unknown = Object.keys(settingsOf(options.O)).find((which) => !isSettable(which));
  if (unknown) throw new Refusal(1, `property '${unknown}' is not a valid filesystem property`);
  const devices = operands.slice(1).filter((operand) => operand.startsWith('/'));
  const taken = devices.find((device) =>
    Object.values(state.pools).some((other) => other.devices.includes(device)),
  );
  if (taken) throw new Refusal(1, `${taken} is in use and contains a unknown filesystem.`);
  if (state.pools[name]) throw new Refusal(1, `cannot create '${name}': pool already exists`);
  const settings = { ...settingsOf(options.O), ...(options.m && { mountpoint: options.m[0] }) };
  state.datasets[name] = newDataset(state, name, settings, input);
  state.pools[name] = { imported: true, readonly: false, devices };
  mountIfAble(state, name);
}

/** Only the first line of each entry. */
function listImportable(state) {
  const names = Object.keys(state.pools).filter((name) => !state.pools[name].imported);
  if (names.length === 0) throw new Refusal(0, 'no pools available to import');
  return names.map((name) => `  pool: ${name}\n`).join('');
}

function importPool(state, args) {
  const { options, operands } = parseOptions(args, 'od', 'Nf');
  const [name] = operands;
  if (!name) return listImportable(state);
  if (!state.pools[name]) throw new Refusal(1, `cannot import '${name}': no such pool available`);
  if (state.pools[name].imported) {
    const advice = "use the form 'zpool import <pool | id> <newpool>' to give it a new name";
    throw new Refusal(1, `cannot import '${name}': a pool with that name already exists\n${advice}`);
  }
  Object.assign(state.pools[name], { imported: true, readonly: settingsOf(options.o).readonly === 'on' });
  if (!options.N) for (const each of tree(state, name)) mountIfAble(state, each);
}

const ZPOOL = {
  create,
  import: importPool,
  export(state, [name]) {
    release(state, name, true);
    pool(state, name).imported = false;
  },
  destroy(state, [name]) {
    pool(state, name);
    ZFS.destroy(state, [name]);
    delete state.pools[name];
  },
  get(state, args) {
    const [which, name] = parseOptions(args, 'o', 'Hp').operands;
    if (which !== 'readonly') throw new Error(`the ZFS stand-in has no pool property ${which}`);
    return pool(state, name).readonly ? 'on\n' : 'off\n';
  },
  list(state, args) {
    const { options, operands } = parseOptions(args, 'o', 'H');
    for (const name of operands) pool(state, name);
    const names = operands.length > 0 ? operands : tree(state).filter((name) => state.pools[name]);
    return table(
      names.map((name) => options.o[0].split(',').map((field) => ({ name, health: 'ONLINE' })[field])),
    );
  },
};

const NO_MODULE =
  "The ZFS modules cannot be auto-loaded.\nTry running 'modprobe zfs' as root to manually load them.";

/** Runs `zfs` or `zpool` on `state`. Whatever it does not model throws, so that a test cannot pass on a guess. */
export function execute(state, program, [name, ...args], input = Buffer.alloc(0)) {
  try {
    if (!state.moduleLoaded) throw new Refusal(1, NO_MODULE);
    const command = { zfs: ZFS, zpool: ZPOOL }[program][name];
    if (!command) throw new Error(`the ZFS stand-in has no ${program} ${name}`);
    return { code: 0, stdout: command(state, args, input) ?? '', stderr: '' };
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return { code: error.code, stdout: error.stdout, stderr: `${error.message}\n` };
  }
}
