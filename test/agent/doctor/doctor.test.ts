import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { Crypttab } from '../../../src/agent/boot/crypttab.js';
import { diagnose } from '../../../src/agent/doctor/doctor.js';
import { waitingForApproval } from '../../../src/agent/boot/approval.js';
import { Machine } from '../../../src/agent/images/machine.js';
import { ApiError } from '../../../src/client/errors.js';
import { KbmError } from '../../../src/common/errors.js';
import { fileVolume, intercept, startServerWithHolders, testNode, withPiv } from '../../support/node.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { zfsStandIn } from '../../support/zfs-stand-in.js';
import { releaseOf } from '../../support/release.js';
import { scratchFolder } from '../../support/scratch.js';

let server;

beforeAll(async () => {
  server = await startServerWithHolders();
});

const noPrograms = async () => {
  throw new KbmError('ProgramMissing', 'nothing is installed');
};

async function enrolledNode() {
  const [node, volume] = [await testNode(server), fileVolume()];
  await node.enroll([volume]);
  const [{ guid }] = await server.ok('GET', `/pivtokens?cn_uuid=${node.uuid}`);
  /** The findings about the card and its keys that are not ok. */
  async function troubles(overrides = {}, volumes = [volume], run = noPrograms) {
    const root = scratchFolder();
    const host = { crypttab: new Crypttab(join(root, 'none')), run, machine: new Machine(root, noPrograms) };
    const settings = { url: [server.url], ca: server.caFile };
    const findings = await diagnose(waitingForApproval(node.context(overrides)), settings, volumes, host);
    return findings.filter(({ check, state }) => state !== 'ok' && !['unit', 'settings'].includes(check));
  }
  return { node, volume, guid, path: `/pivtokens/${guid}`, troubles };
}

const codes = (findings) => findings.map(({ code }) => code);
const withPolicyCall = ({ client }, getPolicy) => ({
  api: async () =>
    Object.create(intercept(client), {
      release: { value: intercept(client.release, 'getPolicy', getPolicy) },
      // A server that hides the policy may lack this route too.
      getNodeAhead: { value: async () => undefined },
    }),
});

it('never spends the last PIN try, even when told that it may', async () => {
  const { node, troubles } = await enrolledNode();
  const api = async () => intercept(node.client, 'getPin', async () => ({ pin: 'mistaken' }));
  for (let tries = 5; tries > 2; tries--) expect(codes(await troubles({ api }))).toEqual(['WrongPin']);
  expect(codes(await troubles({ api }))).toEqual(['LastPinTry', 'WrongPin']);
  expect(codes(await troubles({ api, useLastTry: true }))).toEqual(['LastPinTry', 'KeyNotTested']);
  expect(await withPiv(node.cards[0], (card) => card.pinTries())).toBe(1);
});

it('does not ask for the PIN of a server that keeps the policy to itself, and still sees a lock', async () => {
  const card = await enrolledNode();
  const older = withPolicyCall(card.node, async () => {
    throw new ApiError({ status: 401, code: 'InvalidCredentials', message: 'operators only' });
  });
  await releaseOf(server).setPolicy(card, 'approval');
  expect(codes(await card.troubles(older))).toEqual(['PolicyHidden', 'KeyNotTested']);
  expect(await releaseOf(server).requests(`pivtoken=${card.guid}`)).toEqual([]);
  await releaseOf(server).setPolicy(card, 'locked');
  expect(codes(await card.troubles(older))).toEqual(['CardLocked', 'KeyNotTested']);
});

it('does not wait if the policy changes just after it was read', async () => {
  const card = await enrolledNode();
  await releaseOf(server).setPolicy(card, 'approval');
  const stale = withPolicyCall(card.node, async () => ({ policy: 'auto' }));
  expect(codes(await card.troubles(stale))).toEqual(['ApprovalRequired']);
});

it("asks nothing of another node's card, and does not advise recovering its disk", async () => {
  const [own, other] = [await enrolledNode(), await enrolledNode()];
  await releaseOf(server).setPolicy(other, 'approval');
  own.node.cards.push(...other.node.cards);
  expect(await own.troubles({}, [own.volume, other.volume])).toMatchObject([
    {
      subject: other.volume.name,
      code: 'WrongCard',
      fix: expect.stringMatching(/^If it is another node's, unplug/),
    },
  ]);
  expect(await releaseOf(server).requests(`pivtoken=${other.guid}`)).toEqual([]);
});

it('finds a dataset by itself, and names it if the settings leave it out', async () => {
  const { node, volume, troubles } = await enrolledNode();
  const zfs = zfsStandIn(undefined, noPrograms);
  zfs.zpool('create tank /dev/a');
  await node.enroll([resolveVolume('zfs:tank/data', zfs.run)]);
  const run = async (command) =>
    command.args[0] === 'version' ? { code: 0, stdout: 'zfs-2.3.9-1\nzfs-kmod-2.3.9-1\n' } : zfs.run(command);
  expect(await troubles({}, [], run)).toEqual([]);
  expect(await troubles({}, [volume], run)).toMatchObject([{ subject: 'zfs:tank/data', code: 'NotListed' }]);
});

it('says that the server has lost the card', async () => {
  const card = await enrolledNode();
  await server.ok('DELETE', card.path, { as: server.operator });
  expect(codes(await card.troubles())).toEqual(['CardUnknown', 'KeyNotTested']);
});
