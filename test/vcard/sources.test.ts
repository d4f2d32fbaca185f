import { mkdirSync, readFileSync, renameSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { PivCard } from '../../src/piv/card.js';
import { FACTORY_PIN } from '../../src/piv/defaults.js';
import { createCardFile, readCardFile, virtualCardSource } from '../../src/vcard/card-file.js';
import { recordingSource, replaySource } from '../../src/vcard/recording.js';
import { VirtualCard } from '../../src/vcard/virtual-card.js';
import { hex, openAsManager, withCard } from '../support/cards.js';
import { seededRandom } from '../support/random.js';
import { scratchFolder } from '../support/scratch.js';

const connect = async (source) => (await source.readers())[0].connect();
const triesOf = (source) => withCard(source, (piv) => piv.pinTries());

async function newCardFile() {
  const folder = join(scratchFolder(), 'cards');
  mkdirSync(folder);
  const path = join(folder, 'card.json');
  return { folder, path, card: await createCardFile(path) };
}

it('makes the same card from the same seed, and another from another', async () => {
  const made = async (seed) => {
    const { card, piv, send } = await openAsManager({ random: seededRandom(seed) });
    await piv.generateKey(0x9a, 'nistp256');
    await send('0047009c05 ac03800106');
    return { state: card.toJSON(), attestation: await piv.attest(0x9a) };
  };
  const [first, again, other] = await Promise.all(['a', 'a', 'b'].map(made));
  expect(again).toEqual(first);
  for (const slot of ['9a', '9c', 'f9']) expect(other.state.keys[slot]).not.toEqual(first.state.keys[slot]);
});

describe.each([
  ['in memory', async (options) => (await VirtualCard.create()).source(options)],
  ['in a file', async (options) => virtualCardSource((await newCardFile()).path, options)],
])('a card %s', (_, makeSource) => {
  it('has one user at a time, waits for a bounded time, and is reset on leaving', async () => {
    let slept = 0;
    const source = await makeSource({
      clock: { sleep: async (milliseconds) => void (slept += milliseconds) },
    });
    const first = await connect(source);
    await (await PivCard.select(first)).verifyPin(FACTORY_PIN);
    await expect(connect(source)).rejects.toMatchObject({ code: 'ReaderBusy' });
    expect(slept).toBe(10_000);
    await first.close();
    await expect(first.transmit(hex('00200080'))).rejects.toMatchObject({ code: 'CardRemoved' });
    await withCard(source, async (piv) => {
      expect(await piv.pinTries()).toBe(3);
      await first.close();
      await expect(connect(source)).rejects.toMatchObject({ code: 'ReaderBusy' });
    });
  });

  it('lets users take turns, and loses no spent try', async () => {
    const source = await makeSource({ busyTimeout: 90_000 });
    const guess = () => withCard(source, (piv) => piv.verifyPin('000000').catch((error) => error.triesLeft));
    expect((await Promise.all([guess(), guess(), guess()])).sort()).toEqual([0, 1, 2]);
  });
});

describe('a card file', () => {
  it('has a change on disk before the reply, and is not rewritten by reads', async () => {
    const { path } = await newCardFile();
    const before = statSync(path);
    await withCard(virtualCardSource(path), async (piv) => {
      await piv.verifyPin(FACTORY_PIN);
      expect(statSync(path).ino).toBe(before.ino);
      await expect(piv.verifyPin('000000')).rejects.toMatchObject({ code: 'WrongPin' });
      expect((await readCardFile(path)).toJSON().pin.triesLeft).toBe(2);
    });
    expect(statSync(path).mode & 0o777).toBe(0o600);
  });

  it('is one card under any name', async () => {
    const { path } = await newCardFile();
    symlinkSync(path, `${path}.link`);
    await withCard(virtualCardSource(path), () =>
      expect(connect(virtualCardSource(`${path}.link`, { busyTimeout: 0 }))).rejects.toMatchObject({
        code: 'ReaderBusy',
      }),
    );
  });

  it('goes dead when a change cannot be saved', async () => {
    const { folder, path } = await newCardFile();
    await withCard(virtualCardSource(path), async (piv) => {
      renameSync(folder, `${folder}-away`);
      await expect(piv.changePin(FACTORY_PIN, '654321')).rejects.toThrow(/cannot write/);
      renameSync(`${folder}-away`, folder);
      await expect(piv.verifyPin('654321')).rejects.toMatchObject({ code: 'CardRemoved' });
    });
    await withCard(virtualCardSource(path), (piv) => piv.verifyPin(FACTORY_PIN));
  });

  it.each([
    [(text) => text.slice(0, 200), /not valid JSON/],
    [() => '{"url": "x"}', /is not a virtual card/],
    [(text) => text.replace('"version": 1', '"version": 2'), /format version/],
    [(text) => text.replace('"triesLeft": 3', '"triesLeft": 4'), /"pin" is not valid/],
    [(text) => text.replace(/"secret": "\w+"/, `"secret": "${'0'.repeat(64)}"`), /"keys" is not valid/],
    [(text) => text.replace('"quirks": {}', '"quirks": {"touched": 1}'), /"quirks" is not valid/],
  ])('names its damage, is left as it is, and is not kept locked (%#)', async (spoil, message) => {
    const { path } = await newCardFile();
    const intact = readFileSync(path, 'utf8');
    const source = virtualCardSource(path, { busyTimeout: 0 });
    writeFileSync(path, spoil(intact));
    await expect(connect(source)).rejects.toThrow(message);
    expect(readFileSync(path, 'utf8')).toBe(spoil(intact));
    writeFileSync(path, `\ufeff${intact.replaceAll('\n', '\r\n')}`, 'utf16le');
    expect(await triesOf(source)).toBe(3);
  });
});

describe('recordings', () => {
  const job = (source, pin = FACTORY_PIN) =>
    withCard(source, (piv) => piv.verifyPin(pin).then(() => piv.serial()));

  async function record(use = job) {
    const card = await VirtualCard.create({ serial: 77 });
    const source = recordingSource(card.source({ busyTimeout: 0 }), 'a virtual 5.4.3');
    await use(source);
    return JSON.parse(JSON.stringify(source.recording));
  }

  it('replay without the card, and tell what is left', async () => {
    const recording = await record();
    expect(recording.madeBy).toBe('a virtual 5.4.3');
    const source = replaySource(recording);
    expect(() => source.assertConsumed()).toThrow(/event 0 was recorded as readers/);
    expect(await job(source)).toBe(77);
    source.assertConsumed();
    await expect(source.readers()).rejects.toThrow(/recorded as nothing more/);
  });

  it('fail at the first other command, without showing a PIN, and stay failed', async () => {
    const source = replaySource(await record());
    const message =
      /^event 3 was recorded as command 00200080 of 13 bytes on ".*", but got the same with other data$/;
    await expect(job(source, '654321')).rejects.toThrow(message);
    expect(() => source.assertConsumed()).toThrow(message);
  });

  it('replay failures', async () => {
    const collide = (source) =>
      withCard(source, () => expect(connect(source)).rejects.toMatchObject({ code: 'ReaderBusy' }));
    const source = replaySource(await record(collide));
    await collide(source);
    source.assertConsumed();
  });

  it('are refused when damaged', async () => {
    const recording = await record();
    recording.events[2].reply = '90zz';
    expect(() => replaySource(recording)).toThrow(/not an intact APDU recording/);
  });
});
