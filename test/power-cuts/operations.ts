// What is cut. `prepare` leads from a new node to the start of the command, and `run` is the command.
import { randomUUID } from 'node:crypto';
import { expect } from 'vitest';
import { enrollNew } from '../../src/agent/enrolment/enroll.js';
import { activateRecovery, addRecovery } from '../../src/agent/rotation/manual-rotation.js';
import { provision } from '../../src/agent/enrolment/provision.js';
import { move } from '../../src/agent/enrolment/registration.js';
import { decommission, unenroll } from '../../src/agent/enrolment/removal.js';
import { sync } from '../../src/agent/rotation/sync.js';
import { createPool } from '../../src/volume/zfs/pool.js';
import { luksImage, PASSPHRASE, saveImage } from '../support/luks.js';
import { contentsOf, SAVED_BYTES } from './images.js';
import { HOLDERS } from './world.js';

export const DAY = 86_400_000;
/** Longer than a transition waits for a node. */
export const SILENCE = 6 * 60_000;

export interface Operation {
  prepare?(world): Promise<unknown>;
  /** Throws unless the command succeeds. */
  run(world, booted): Promise<unknown>;
  /** The volumes began with PASSPHRASE. */
  hasPassphrase?: boolean;
  /** It may take a volume's ebox away. */
  destroys?: boolean;
  /** It leaves the card's record and tokens on the server as they were. */
  keepsCard?: boolean;
  /** The kinds of volume that it applies to, if not both. */
  kinds?: string[];
  /** The holders that each volume ends with, active and then staged, as places in HOLDERS. */
  holders?: number[];
  /** The state in which it leaves the second configuration. */
  state?: string;
  /** Swept on one kind of card, since it uses the card just as `stage` does. */
  isOnOneCard?: boolean;
  /** What may happen after a cut in place of the rerun. Each must finish too. */
  detours?: Record<string, Operation>;
}

let withPassphrase;

async function encryptWithPassphrase(world) {
  for (const [kind, name] of world.volumeNames.map((each) => each.split(':'))) {
    if (kind === 'zfs') world.zfs.zfs(`create -o encryption=on -o keyformat=passphrase ${name}`, PASSPHRASE);
    else world.images.write(name, (withPassphrase ??= contentsOf(saveImage(luksImage(), SAVED_BYTES))));
  }
}

async function runSync(_world, { context, volumes }) {
  const { failures } = await sync(context, volumes);
  if (failures[0]) throw failures[0].error;
}

async function runRecover(world, { context, volumes }) {
  const keys = HOLDERS.flatMap((holders) => holders.keys.slice(1));
  const { failures, error, postponed } = await world.node.recover(volumes, keys, { context });
  const failure = failures[0]?.error ?? error ?? postponed;
  if (failure) throw failure;
}

/** An operation that begins where an uncut `earlier` one ends, and then `change`. */
const after = (earlier, change, operation): Operation => ({
  hasPassphrase: true,
  ...operation,
  async prepare(world) {
    await world.reach(earlier, async () => {
      await earlier.prepare(world);
      await earlier.run(world, world.boot());
    });
    await change(world);
  },
});

const ordered = (action) => async (world) => expect((await world.order(action, 1)).status).toBeLessThan(300);
const nothing = () => {};

const enrollWithKey = {
  prepare: encryptWithPassphrase,
  run: (world, { context, volumes }) => world.node.enroll(volumes, { context, key: PASSPHRASE }),
  hasPassphrase: true,
  holders: [0],
};
/** Either order may be refused, as the node may not have begun, or may have finished. */
const calledOff = (action, holders, state): Operation => ({
  async prepare(world) {
    // A node that still holds its place would first finish what it began.
    await world.passTime(SILENCE);
    await world.order('cancel', 1);
    await world.order(action, 1);
  },
  run: runSync,
  hasPassphrase: true,
  holders,
  state,
});
const lostCard = (holders): Operation => ({
  prepare: (world) => world.plugInNewCard(),
  run: runRecover,
  hasPassphrase: true,
  holders,
});

const stage = after(enrollWithKey, ordered('stage'), {
  run: runSync,
  holders: [0, 1],
  state: 'staged',
  detours: { 'called off': calledOff('unstage', [0], 'created') },
});
const activate = after(stage, ordered('activate'), {
  run: runSync,
  holders: [1],
  state: 'active',
  detours: { 'called off': calledOff('deactivate', [0, 1], 'staged'), 'card lost': lostCard([1]) },
});
const addByHand = (activate) =>
  after(enrollWithKey, nothing, {
    run: (_world, { context, volumes }) =>
      addRecovery(context, volumes, { template: HOLDERS[1].template, activate }),
    holders: activate ? [1] : [0, 1],
    isOnOneCard: true,
  });

/** Puts another dataset in the place of each volume. `make` gets the two names. */
const replacingDatasets = (make) => (world) => {
  world.volumeNames = world.volumeNames.map((volume) => {
    const name = volume.slice('zfs:'.length);
    world.zfs.zfs(`snapshot ${name}@1`);
    make(world.zfs, name, `${name}-next`);
    return `${volume}-next`;
  });
};

function promote({ zfs }, old, next) {
  zfs(`clone ${old}@1 ${next}`);
  zfs(`promote ${next}`);
}

function restore({ zfs, pipe }, old, next) {
  pipe(`zfs send -w -p ${old}@1 | zfs recv -u ${next}`);
  zfs(`destroy -r ${old}`);
}

const onZfs = { kinds: ['zfs'], isOnOneCard: true };

export const OPERATIONS: Record<string, Operation> = {
  provision: { run: (_world, { context }) => provision(context), kinds: ['no volumes'] },
  'enroll --format': {
    run: (world, { context, volumes }) => world.node.enroll(volumes, { context }),
    holders: [0],
  },
  'enroll with a key': enrollWithKey,
  'create-zpool': {
    prepare: async (world) => (world.volumeNames = ['zfs:one', 'zfs:two']),
    async run(_world, { context, volumes, run }) {
      for (const volume of volumes) {
        const name = volume.name.slice('zfs:'.length);
        await enrollNew(context, volume, (sealed) => createPool([name, `/dev/${name}`], sealed, run));
      }
    },
    kinds: ['zfs'],
    holders: [0],
  },
  stage,
  unstage: after(stage, ordered('unstage'), {
    run: runSync,
    holders: [0],
    state: 'created',
    isOnOneCard: true,
  }),
  activate,
  deactivate: after(activate, ordered('deactivate'), { run: runSync, holders: [0, 1], state: 'staged' }),
  'token renewal': after(enrollWithKey, (world) => world.passTime(91 * DAY), { run: runSync, holders: [0] }),
  'recovery add': addByHand(false),
  'recovery activate': after(addByHand(false), nothing, {
    run: (_world, { context, volumes }) => activateRecovery(context, volumes),
    isOnOneCard: true,
    holders: [1],
  }),
  'recovery add, activating': addByHand(true),
  replace: after(enrollWithKey, (world) => world.plugInNewCard(), { run: runRecover, holders: [0] }),
  move: after(enrollWithKey, (world) => (world.node.uuid = randomUUID()), {
    run: (_world, { context, volumes }) => move(context, volumes),
    holders: [0],
  }),
  // With something staged, so that there are two eboxes to move.
  'sync after zfs promote': after(stage, replacingDatasets(promote), {
    ...onZfs,
    run: runSync,
    holders: [0, 1],
  }),
  'enroll a restored backup': after(stage, replacingDatasets(restore), {
    ...onZfs,
    run: (world, { context, volumes }) => world.node.enroll(volumes, { context, format: false }),
    holders: [0, 1],
  }),
  // With something staged, so that there are two eboxes to remove.
  unenroll: after(stage, nothing, {
    run: (_world, { context, volumes }) => unenroll(context, volumes, { loseData: true, confirm: nothing }),
    destroys: true,
    keepsCard: true,
    holders: [],
    isOnOneCard: true,
  }),
  decommission: after(stage, nothing, {
    run: (_world, { context, volumes }) =>
      decommission(context, volumes, { known: async () => volumes, confirm: nothing }),
    destroys: true,
    holders: [],
  }),
};
