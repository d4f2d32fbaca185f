import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { waitingForApproval } from '../../../src/agent/boot/approval.js';
import { keepRecovered, keptSecrets, recoveredKeyOf } from '../../../src/agent/boot/recovered.js';
import { fetchKey } from '../../../src/agent/boot/unlock.js';
import { Approvals } from '../../../src/agent/card/approvals.js';
import { decommission } from '../../../src/agent/enrolment/removal.js';
import { recoverForBoot } from '../../../src/agent/recovery/recover.js';
import { afterFile } from '../../support/cleanup.js';
import { DAY, MINUTE, YEAR } from '../../support/clocks.js';
import { dropKeys, handoverOf, kernelRecord, keysOf } from '../../support/keyring.js';
import { ROOT } from '../../support/needs.js';
import { fileVolume, intercept, newCard, startServerWithHolders, testNode } from '../../support/node.js';
import { succeed, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';

const SECRET = Buffer.from('a\0secret\n');

function newStore(clock = undefined) {
  const lockFile = join(scratchFolder(), 'node.lock');
  afterFile(() => dropKeys(lockFile));
  return { lockFile, handover: handoverOf(lockFile, clock) };
}

it('keeps nodes and kinds apart, replaces an entry, and erases it', () => {
  const [{ handover, lockFile }, other] = [newStore(), newStore()];
  handover.put('pin', 'card', Buffer.from('older'), MINUTE);
  handover.put('pin', 'card', SECRET, MINUTE);
  expect(keysOf(lockFile)).toHaveLength(1);
  expect(handoverOf(lockFile).read('pin', 'card')).toEqual(SECRET);
  expect(handover.read('recovered', 'card')).toBeUndefined();
  expect(other.handover.read('pin', 'card')).toBeUndefined();
  other.handover.erase('pin');
  expect(keysOf(lockFile)).toHaveLength(1);
  handover.erase('pin', 'card');
  expect(keysOf(lockFile)).toEqual([]);
});

it('gives nothing after the deadline, however often it was read, and erases the entry', async () => {
  const { handover, lockFile } = newStore();
  handover.put('pin', 'brief', SECRET, 200);
  handover.put('pin', 'long', SECRET, MINUTE);
  await until(() => !handover.read('pin', 'brief'), 'the deadline');
  expect(handover.read('pin', 'long')).toEqual(SECRET);
  expect(keysOf(lockFile)).toHaveLength(1);
});

it.each([
  ['at 1970', 0, 'perm'],
  ["at systemd's epoch", Date.UTC(2023, 1, 15), 'perm'],
  ['that is set', Date.UTC(2027, 0, 1), '4d'],
])('outlasts jumps of a clock %s', (_title, start, timeout) => {
  let now = start;
  const { handover, lockFile } = newStore({ now: () => now });
  handover.put('recovered', 'ebox', SECRET, 3 * DAY + MINUTE);
  expect(kernelRecord(keysOf(lockFile)[0]).timeout).toBe(timeout);
  for (now of [start + 60 * YEAR, 0]) {
    expect(handover.read('recovered', 'ebox')).toEqual(SECRET);
    expect(handover.list('recovered')[0].millisecondsLeft).toBeLessThanOrEqual(3 * DAY + MINUTE);
  }
});

const READER = `
const [addon, serial, user] = process.argv.slice(1);
const shims = require(addon);
if (user) process.setuid(Number(user));
console.log(shims.readKey(Number(serial), Buffer.alloc(64)));
`;

it("lets the same user's other processes read an entry, and no other user", async ({ skip }) => {
  const { handover, lockFile } = newStore();
  handover.put('pin', 'card', SECRET, MINUTE);
  const [key] = keysOf(lockFile);
  const addon = join(ROOT, 'native-shims/build/Release/shims.node');
  const readAs = async (user) =>
    Number((await succeed(process.execPath, ['-e', READER, addon, String(key.serial), user])).stdout);
  // Nothing depends on possession, which a systemd service lacks.
  expect(kernelRecord(key).permissions).toBe('001b0000');
  expect(await readAs('')).toBe(SECRET.length);
  if (process.getuid() !== 0) skip('only root can become another user');
  const EACCES = 13;
  expect(await readAs('65534')).toBe(-EACCES);
});

it('gives a recovered key only to a volume that it belongs to', async () => {
  const { handover } = newStore();
  const [ebox, otherEbox, recoveryToken] = ['ebox', 'other', 'token'].map((text) => Buffer.from(text));
  const asked = [];
  const keyOf = (name, active, { canChangeKey = true, isRight = true } = {}) =>
    recoveredKeyOf(
      { handover },
      {
        name,
        canChangeKey,
        inspect: async () => ({ active, foreign: [] }),
        accepts: async (key) => asked.push(name) && isRight && key.equals(SECRET),
      },
    );
  expect(await recoveredKeyOf({ handover }, {})).toBeUndefined();
  keepRecovered(handover, ebox, { key: SECRET, recoveryToken });
  expect(keptSecrets({ handover })).toMatchObject([{ key: SECRET, recoveryToken }]);
  expect(await keyOf('disk', ebox)).toEqual(SECRET);
  expect(await keyOf('damaged copy', otherEbox)).toEqual(SECRET);
  expect(await keyOf('file', ebox, { canChangeKey: false })).toEqual(SECRET);
  expect(await keyOf('other file', otherEbox, { canChangeKey: false })).toBeUndefined();
  expect(await keyOf('not enrolled', undefined)).toBeUndefined();
  for (let polls = 0; polls < 2; polls++)
    expect(await keyOf('stranger', otherEbox, { isRight: false })).toBeUndefined();
  expect(asked).toEqual(['disk', 'damaged copy', 'file', 'stranger']);
});

describe('on an enrolled node', () => {
  let server;
  beforeAll(async () => {
    server = await startServerWithHolders();
  });

  async function enrolled() {
    const [node, volume, store] = [await testNode(server), fileVolume(), newStore()];
    await node.enroll([volume]);
    return { node, volume, ...store };
  }

  it('the shared PIN goes when another process finds it wrong, or deletes the card', async () => {
    const { node, volume, handover } = await enrolled();
    const withPin = (change) => {
      const client = intercept(node.client, 'getPin', async (real, ...args) => ({
        ...(await real(...args)),
        ...change,
      }));
      return node.context({ handover, api: async () => client });
    };
    const share = async () => {
      await fetchKey(
        waitingForApproval(withPin({ request: 'approved' }), undefined, new Approvals(handover)),
        volume,
      );
      expect(handover.list('pin')).toHaveLength(1);
    };
    await share();
    await expect(fetchKey(withPin({ pin: 'mistaken' }), volume)).rejects.toMatchObject({ code: 'WrongPin' });
    expect(handover.list('pin')).toEqual([]);
    await share();
    await decommission(node.context({ handover }), [volume], {
      known: async () => [],
      confirm: async () => {},
    });
    expect(handover.list('pin')).toEqual([]);
  });

  it('a recovery for the boot needs a keyring, and neither card nor server; its keys stay until all is sealed', async () => {
    const { node, volume, handover, lockFile } = await enrolled();
    const other = fileVolume();
    await node.enroll([other]);
    const [key, keys] = [await node.keyOf(volume), server.holders.keys];
    const gather = () => expect.unreachable('a holder was asked');
    const alone = { cards: undefined, api: undefined, lock: undefined };
    await expect(recoverForBoot(node.context(alone), [volume], { keys: [], gather })).rejects.toMatchObject({
      code: 'NoKeyring',
    });
    await recoverForBoot(node.context({ ...alone, handover }), [volume], { keys, gather });
    const kept = keysOf(lockFile);
    const again = await recoverForBoot(node.context({ ...alone, handover }), [volume], { keys: [], gather });
    expect([again.recovered, kept.length, keysOf(lockFile)]).toEqual([[volume], 1, kept]);

    node.cards = [await newCard()];
    const context = node.context({ handover });
    expect(await fetchKey(context, volume)).toEqual(key);
    await expect(fetchKey(context, other)).rejects.toMatchObject({ code: 'WrongCard' });
    const partly = await node.recover([volume, other], [], { context });
    expect([partly.recovered, partly.needsNoHolders, keysOf(lockFile)]).toEqual([[volume], false, kept]);
    const whole = await node.recover([volume, other], keys, { context });
    expect([whole.card, whole.failures, keysOf(lockFile)]).toEqual([partly.card, [], []]);
  });
});
