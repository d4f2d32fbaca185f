import { randomBytes, randomUUID } from 'node:crypto';
import fc from 'fast-check';
import { beforeAll, describe, expect, it } from 'vitest';
import { resetCard } from '../../../src/agent/card/inventory.js';
import { PasteScanner } from '../../../src/agent/recovery/paste.js';
import { ShareCollector } from '../../../src/agent/recovery/shares.js';
import { KbmapiClient } from '../../../src/client/client.js';
import { armor } from '../../../src/ebox/armor.js';
import { encodeBox, sealBox } from '../../../src/ebox/box.js';
import { createResponse, openChallenge, parseChallenge } from '../../../src/ebox/challenge.js';
import { sealEbox } from '../../../src/ebox/ebox.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { imageFile } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { fileVolume, makeHolders, newCard, startServerWithHolders, testNode } from '../../support/node.js';
import { seededRandom } from '../../support/random.js';
import { zfsStandIn } from '../../support/zfs-stand-in.js';

const ABOUT = { hostname: 'node', description: 'a test', createdAt: new Date() };

async function challengeOf(collector, holders, index) {
  return openChallenge(
    parseChallenge(collector.challengeFor(collector.holders[index], ABOUT).bytes),
    holders.keys[index],
  );
}

const responseOf = async (collector, holders, index) =>
  createResponse(await challengeOf(collector, holders, index), holders.keys[index]);

describeNeeding(['cryptsetup'], 'after a card is lost', () => {
  let server;
  beforeAll(async () => {
    server = await startServerWithHolders();
  });

  async function strickenNode(on = server) {
    const [node, zfs] = [await testNode(on), zfsStandIn()];
    zfs.zpool('create tank /dev/sdb');
    const volumes = [resolveVolume(imageFile()), resolveVolume('zfs:tank/data', zfs.run), fileVolume()];
    const guid = await node.enroll(volumes);
    const [oldKey, lost] = [await node.keyOf(volumes[0]), node.cards[0]];
    node.cards = [await newCard({ firmware: '5.7.4' })];
    return { node, zfs, volumes, guid, oldKey, lost, keys: on.holders.keys.slice(1) };
  }

  it('one round of holders brings back every disk under a new card and a new key, and one more a file', async () => {
    const { node, volumes, guid, oldKey, lost } = await strickenNode();
    const rounds = [];
    const fileKey = await volumes[2].inspect().then(({ active }) => server.holders.open(active));
    async function gather(collector, sharing) {
      rounds.push(sharing);
      await collector.addResponse(await responseOf(collector, server.holders, 2));
    }
    const outcome = await node.recover(volumes, [server.holders.keys[0]], { gather });
    expect(outcome).toEqual({
      recovered: volumes,
      failures: [],
      needsNoHolders: false,
      card: expect.any(String),
    });
    expect(rounds).toEqual([volumes.slice(0, 2), volumes.slice(2)]);
    for (const volume of volumes.slice(0, 2))
      expect([await volume.accepts(await node.keyOf(volume)), await volume.accepts(oldKey)]).toEqual([
        true,
        false,
      ]);
    expect(await node.keyOf(volumes[2])).toEqual(fileKey.key);
    expect(await server.ok('GET', `/pivtoken-history?guid=${guid}`, { as: server.operator })).toMatchObject([
      { replaced_by: outcome.card },
    ]);
    node.cards = [lost];
    await expect(node.keyOf(volumes[0])).rejects.toMatchObject({ code: 'WrongCard' });
  });

  it('one holder, or strangers, recover nothing', async () => {
    const { node, volumes, keys } = await strickenNode();
    const blank = node.cards[0].toJSON();
    const outcome = await node.recover(volumes, [keys[0], ...makeHolders('stranger').keys]);
    expect([outcome.recovered, outcome.failures.length, node.cards[0].toJSON()]).toEqual([[], 3, blank]);
  });

  it('the volumes open with no server and no card, and a later run completes the replacement', async () => {
    const { node, zfs, volumes, keys } = await strickenNode();
    const stopped = await startServerWithHolders();
    await stopped.stop();
    const down = new KbmapiClient({ urls: [stopped.url], ca: stopped.ca, retries: 0 });
    zfs.reboot();
    const offline = await node.recover([volumes[1]], keys, {
      noOpen: false,
      context: node.context({ api: async () => down }),
    });
    expect(offline).toMatchObject({ failures: [], postponed: { code: 'ServerUnreachable' } });
    expect(zfs.zfs('get -H -o value mounted tank/data')).toBe('yes\n');
    const cardless = await node.recover(volumes, keys, {
      context: node.context({ cards: { readers: async () => [] } }),
    });
    expect(cardless).toMatchObject({ recovered: volumes, postponed: { code: 'NoCard' } });
    expect(await node.recover(volumes, keys)).toMatchObject({ failures: [], card: expect.any(String) });
    expect(await node.keyOf(volumes[1])).toEqual(await node.keyOf(volumes[0]));
  });

  it('a volume that was left out joins the new card later', async () => {
    const { node, volumes, keys } = await strickenNode();
    const { card } = await node.recover([volumes[0]], keys);
    expect(await node.recover(volumes, keys)).toMatchObject({ failures: [], card });
    expect((await volumes[1].inspect()).active).toEqual((await volumes[0].inspect()).active);
  });

  it('a spare card stays blank while the real one is there', async () => {
    const { node, volumes, keys, guid, lost, oldKey } = await strickenNode();
    node.cards.push(lost);
    const blank = node.cards[0].toJSON();
    expect(await node.recover(volumes, keys)).toMatchObject({ card: guid });
    expect([node.cards[0].toJSON(), await node.keyOf(volumes[0])]).toEqual([blank, oldKey]);
  });

  it("another node's card is retired only with consent", async () => {
    const { node, volumes, keys, guid } = await strickenNode();
    node.uuid = randomUUID();
    const outcome = await node.recover(volumes, keys, { confirm: () => Promise.reject(new Error('no')) });
    expect(outcome).toMatchObject({ recovered: volumes, error: { message: 'no' } });
    await server.ok('GET', `/pivtokens/${guid}`);
    expect(await node.recover(volumes, keys)).toMatchObject({ card: expect.any(String) });
    expect((await server.request('GET', `/pivtokens/${guid}`)).status).toBe(404);
  });

  it('the same card, erased, serves again with a server that starts from nothing', async () => {
    const { node, volumes, keys, lost } = await strickenNode();
    const rebuilt = await testNode(await startServerWithHolders(), { cards: [lost], uuid: node.uuid });
    await expect(rebuilt.keyOf(volumes[0])).rejects.toMatchObject({ code: 'CardUnknown' });
    await resetCard(rebuilt.context(), async () => {});
    expect(await rebuilt.recover(volumes, keys)).toMatchObject({ failures: [], card: expect.any(String) });
    expect(await rebuilt.keyOf(volumes[0])).toHaveLength(32);
  });
});

describe('shares', () => {
  const holders = makeHolders();
  const key = Buffer.alloc(32, 9);
  const newCollector = () => new ShareCollector(sealEbox({ template: holders.template, key }), randomBytes);

  it('count once, and only for this recovery', async () => {
    const collector = newCollector();
    const response = await responseOf(collector, holders, 0);
    await expect(collector.addResponse(await responseOf(newCollector(), holders, 1))).rejects.toMatchObject({
      code: 'ForeignResponse',
    });
    expect([
      (await collector.addResponse(response)).isRepeat,
      (await collector.addResponse(response)).isRepeat,
    ]).toEqual([false, true]);
    expect(collector.secrets).toBeUndefined();
    await collector.addKey(holders.keys[1]);
    expect(collector.secrets.key).toEqual(key);
  });

  it('name the holder of a false one once there is one to spare', async () => {
    const collector = newCollector();
    const { temporaryKey } = await challengeOf(collector, holders, 1);
    await collector.addResponse(
      encodeBox(sealBox(temporaryKey, Buffer.concat([Buffer.of(1, 2, 2, 33, 2), randomBytes(32)]), {})),
    );
    await collector.addKey(holders.keys[0]);
    expect([collector.secrets, collector.hasUnknownBadShare]).toEqual([undefined, true]);
    await collector.addKey(holders.keys[2]);
    expect([collector.secrets.key, collector.holders.map(({ status }) => status)]).toEqual([
      key,
      ['received', 'bad', 'received'],
    ]);
  });
});

describe('pasting', () => {
  const bytes = encodeBox(
    sealBox(makeHolders().keys[0].publicKey, Buffer.alloc(37), {}, seededRandom('box')),
  );
  const scan = (text) => {
    const scanner = new PasteScanner();
    return text.split('\n').flatMap((line) => scanner.addLine(line));
  };
  const isOurs = (pasted) =>
    pasted.kind === 'message' && pasted.bytes.subarray(0, bytes.length).equals(bytes);

  it('finds a response however it is wrapped, quoted and surrounded', () => {
    const shape = [
      fc.integer({ min: 1, max: 300 }),
      fc.constantFrom('', '> ', '>> ', '\u00a0\t'),
      fc.constantFrom('\n', '\r\n', '\n\n', ' '),
    ];
    fc.assert(
      fc.property(...shape, fc.boolean(), (width, quote, ending, hasBanners) => {
        const body = bytes.toString('base64').match(new RegExp(`.{1,${width}}`, 'g'));
        const lines = [
          'Here is mine:',
          ...(hasBanners ? ['-- Begin response --', ...body, '-- End response --'] : body),
          'Regards',
        ];
        expect(scan(lines.map((line) => quote + line).join(ending)).map(isOurs)).toEqual([true]);
      }),
    );
  });

  it('says that one is cut short, and takes the next', () => {
    const lines = armor(bytes, 'response').split('\n');
    for (const broken of [lines.toSpliced(2, 1), lines.slice(0, 3)]) {
      expect(scan([...broken, ...lines].join('\n')).map(isOurs)).toEqual([false, true]);
    }
  });
});
