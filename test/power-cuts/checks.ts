// What must hold after a cut. Each failure begins with the name of its check.
import { expect } from 'vitest';
import { fetchKey } from '../../src/agent/boot/unlock.js';
import { eboxesOf } from '../../src/agent/keys/volume-keys.js';
import { primaryParts } from '../../src/agent/keys/node-ebox.js';
import { hasCode } from '../../src/common/errors.js';
import { parseEbox } from '../../src/ebox/ebox.js';
import { FACTORY_MANAGEMENT_KEY } from '../../src/piv/defaults.js';
import { OBJECTS } from '../../src/piv/objects.js';
import { recoveryTokenUuid } from '../../src/protocol/identifiers.js';
import { hmacSigner } from '../../src/protocol/signature.js';
import { softwareCard } from '../support/api.js';
import { PASSPHRASE } from '../support/luks.js';
import { SAVED_BYTES } from './images.js';
import { HOLDERS } from './world.js';

const ZFS_PROPERTIES = ['com.joyent.kbm:ebox', 'com.joyent.kbm:stagedebox'];
const successor = softwareCard();
const opened = new Map();

export async function check(name, body) {
  try {
    return await body();
  } catch (cause) {
    throw new Error(`${name}: ${cause.message}`, { cause });
  }
}

/** What two holders get from an ebox, which set they are, and the card that it names. */
async function openAsHolders(ebox) {
  const name = ebox.toString('base64');
  for (const [holders, set] of HOLDERS.entries()) {
    const secrets = opened.has(name) ? undefined : await set.open(ebox);
    if (secrets) opened.set(name, { ...secrets, holders, guid: primaryParts(parseEbox(ebox))[0].guid });
  }
  return opened.get(name);
}

/** A pool that has yet to be made holds nothing. */
const inspect = (volume) =>
  volume
    .inspect()
    .catch((error) => (hasCode(error, 'VolumeNotFound') ? { foreign: [] } : Promise.reject(error)));

const objectOf = (world, id) => world.card.toJSON().objects[id.toString(16)] ?? '';
const isPluggedIn = (world, guid) => objectOf(world, OBJECTS.chuid).includes(guid.toLowerCase());

/** The volumes that must still be enrolled after a cut in `operation`. Call it before the operation. */
export async function volumesToKeep(world, operation) {
  const states = await Promise.all(world.boot().volumes.map(inspect));
  world.earlierEboxes = states.flatMap(eboxesOf);
  return world.volumeNames.filter((_, index) => states[index].active && !operation.destroys);
}

/** Returns the secrets of the eboxes that open it. */
async function expectToOpen(world, context, volume, { hasPassphrase, destroys }, isKept) {
  const state = await inspect(volume);
  const working = [];
  for (const ebox of eboxesOf(state)) {
    const secrets = await openAsHolders(ebox);
    if (await volume.accepts(secrets.key)) working.push(secrets);
  }
  // ZFS has one key, so there the passphrase ends with the enrolment.
  const needsPassphrase = volume.name.startsWith('luks:') || (working.length === 0 && !destroys);
  // A dataset's key is discarded before its ebox goes, since a rerun needs the ebox until then.
  const isOnShow = state.active && !(destroys && volume.keepsOldEboxes && state.untidy);
  if (isKept || isOnShow) expect(working.length, `eboxes that open ${volume.name}`).toBeGreaterThan(0);
  if (hasPassphrase && needsPassphrase) expect(await volume.accepts(PASSPHRASE), 'the passphrase').toBe(true);
  if (working.some(({ guid }) => isPluggedIn(world, guid))) {
    const key = await fetchKey(context, volume);
    expect(working.map((secrets) => secrets.key)).toContainEqual(key);
  }
  return working;
}

/** The server really replaces the card, and its tables are then put back. */
async function expectToAuthorise(world, { guid, recoveryToken }) {
  const { site, node } = world;
  const record = await world.record();
  if (record && record.guid !== guid) {
    const [entry] = await site.ok('GET', `/pivtoken-history?guid=${guid}`, { as: site.operator });
    // The history is pruned, and the successor stays.
    if (entry) expect(entry.replaced_by, 'the registered replacement').toBeDefined();
    return expect(isPluggedIn(world, record.guid), 'the replacement is the card at hand').toBe(true);
  }
  const saved = site.tables.save();
  const body = { ...successor.body, cn_uuid: node.uuid };
  const reply = await site.request('POST', `/pivtokens/${guid}/replace`, {
    as: hmacSigner(guid, recoveryToken),
    body,
  });
  site.tables.restore(saved);
  expect(reply.status, reply.body.message).toBe(201);
}

/** The three checks that need no rerun. They change nothing. */
export async function expectNothingLost(world, operation, kept) {
  const { pin } = world.card.toJSON();
  await check('card', () => expect(pin.triesLeft, 'PIN tries').toBe(pin.triesAllowed));
  const { context, volumes } = world.boot();
  const working = new Set();
  for (const volume of volumes) {
    const isKept = kept.includes(volume.name);
    for (const secrets of await check('opens', () => expectToOpen(world, context, volume, operation, isKept)))
      working.add(secrets);
  }
  for (const secrets of working) await check('token', () => expectToAuthorise(world, secrets));
}

function expectFinishedCard(world) {
  const { pin, puk, managementKey } = world.card.toJSON();
  expect([pin.triesLeft, puk.triesLeft], 'PIN and PUK tries').toEqual([5, 0]);
  expect(managementKey.key).not.toBe(FACTORY_MANAGEMENT_KEY.toString('hex'));
  expect(objectOf(world, OBJECTS.printedInformation), 'the stored management key').toContain(
    managementKey.key,
  );
}

/** By cryptsetup's own account of the header. */
async function expectTidyHeader(world, path, eboxes, hasPassphrase) {
  const dump = await world.images.run({
    program: 'cryptsetup',
    args: ['luksDump', '--dump-json-metadata', path],
  });
  const { keyslots, tokens } = JSON.parse(dump.stdout);
  const found = Object.values(tokens).sort((a, b) => a.state.localeCompare(b.state));
  const shapes = found.map(
    ({ state, keyslots, planned }) => `${state} ${keyslots.length}${planned ? ' planned' : ''}`,
  );
  expect(shapes, 'tokens and their slots').toEqual(['active 1', 'staged 0'].slice(0, eboxes));
  const slots = [...(hasPassphrase ? ['0'] : []), ...found.flatMap((token) => token.keyslots)];
  expect(Object.keys(keyslots), 'key slots').toEqual(slots);
  for (const { area } of Object.values(keyslots))
    expect(Number(area.offset) + Number(area.size)).toBeLessThanOrEqual(SAVED_BYTES);
}

async function expectNoStrays(world, { holders, hasPassphrase, keepsCard }, tokensOnDisk, record) {
  for (const [kind, name] of world.volumeNames.map((each) => each.split(':'))) {
    if (kind === 'luks') await expectTidyHeader(world, name, holders.length, hasPassphrase);
  }
  for (const [name, { local, received }] of Object.entries(world.zfs.state.datasets)) {
    const properties = Object.keys({ ...received, ...local }).filter((each) => each.includes(':'));
    const wanted = world.volumeNames.includes(`zfs:${name}`) ? ZFS_PROPERTIES.slice(0, holders.length) : [];
    const mark = ZFS_PROPERTIES[0] in received ? ['kbm:live'] : [];
    if (!name.includes('@')) expect(properties.sort(), `properties of ${name}`).toEqual([...wanted, ...mark]);
  }
  const unexpired = (record?.recovery_tokens ?? []).filter(({ expired }) => !expired).map(({ uuid }) => uuid);
  if (keepsCard) expect(unexpired, "the server's tokens").toHaveLength(2);
  else if (holders) expect(unexpired.sort(), "the server's tokens").toEqual([...tokensOnDisk].sort());
  else expect(unexpired).toHaveLength(1);
}

async function expectGoal(world, { holders, state, keepsCard }, record) {
  expectFinishedCard(world);
  if (holders?.length === 0 && !keepsCard)
    expect(await world.site.ok('GET', '/pivtokens'), 'cards').toEqual([]);
  else expect(isPluggedIn(world, record.guid), "the card is on this node's record").toBe(true);
  if (state)
    expect((await world.site.ok('GET', `/recovery_configs/${world.configurations[1]}`)).state).toBe(state);
  const tokens = new Set();
  for (const volume of world.boot().volumes) {
    const eboxes = [];
    for (const ebox of eboxesOf(await volume.inspect())) eboxes.push(await openAsHolders(ebox));
    expect(eboxes.map((each) => [each.holders, each.guid])).toEqual(
      holders.map((each) => [each, record.guid]),
    );
    // A pool's history keeps them, and so may anybody.
    for (const ebox of holders.length === 0 ? (world.earlierEboxes ?? []) : [])
      expect(await volume.accepts((await openAsHolders(ebox)).key), 'a removed key').toBe(false);
    for (const { recoveryToken } of eboxes) tokens.add(recoveryTokenUuid(recoveryToken));
  }
  return tokens;
}

/** The other two: the same command finishes the job, and leaves nothing stray. */
export async function expectRerunToFinish(world, operation) {
  await check('rerun', () => operation.run(world, world.boot()));
  const record = await world.record();
  const tokens = await check('rerun', () => expectGoal(world, operation, record));
  await check('strays', () => expectNoStrays(world, operation, tokens, record));
  await check('rerun', () => expectNothingLost(world, operation, []));
}
