import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { resolveVolume } from '../../../src/volume/resolve.js';
import {
  addLuksSlot,
  addLuksToken,
  CHEAP_KDF,
  cryptsetup,
  imageFile,
  luksAccepts,
  luksImage,
  luksMetadata,
  PASSPHRASE,
  restoreImage,
  saveImage,
} from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { enrol, FIRST, refused, SECOND } from '../sealed.js';

const COPY_BYTES = 16384;
const range = (from, to) => Array.from({ length: to - from }, (_, index) => from + index);
const filler = (bytes = 0) => ({ type: 'filler', keyslots: [], padding: 'x'.repeat(bytes) });
const ourToken = (changes) => ({
  type: 'kbm-ebox',
  version: 1,
  keyslots: [],
  state: 'active',
  generation: 1,
  ebox: FIRST.ebox.toString('base64'),
  ...changes,
});

async function expectFull(path, reason, ebox = FIRST.ebox) {
  const before = readFileSync(path);
  await refused(resolveVolume(path).checkRoom(ebox.length), 'VolumeFull', reason);
  await refused(resolveVolume(path).stage(ebox, PASSPHRASE), 'VolumeFull', reason);
  expect(readFileSync(path).equals(before)).toBe(true);
}

describeNeeding(['cryptsetup', 'blkid'], 'room in a LUKS2 header', () => {
  it('needs a free key slot, and one more for a rotation', async () => {
    const path = luksImage(['--luks2-metadata-size=64k', '--key-size=256']);
    for (const slot of range(1, 31)) addLuksSlot(path, slot, PASSPHRASE);
    await expectFull(path, /a rotation needs two and too few key slots/);
    addLuksSlot(path, 31, PASSPHRASE);
    await expectFull(path, /no room: too few key slots/);
  });

  it('needs a free token', async () => {
    const path = luksImage();
    for (const id of range(0, 32)) addLuksToken(path, id, filler());
    await expectFull(path, /no room: too few tokens/);
  });

  it('needs space in the key-slot area, and no more than it uses', async () => {
    const withArea = (slots) => luksImage([`--luks2-keyslots-size=${slots * 252}k`]);
    await expectFull(withArea(1), /no room: its key-slot area is full/);
    await expectFull(withArea(2), /a rotation needs two/);
    const volume = resolveVolume(withArea(3));
    await enrol(volume, PASSPHRASE, FIRST);
    await enrol(volume, FIRST.key, SECOND);
    expect((await volume.inspect()).active).toEqual(SECOND.ebox);
  });

  it('needs space for JSON', async () => {
    const path = luksImage();
    await expectFull(path, /a rotation needs two/, Buffer.alloc(5000));
    addLuksToken(path, 0, filler(11_000));
    await expectFull(path, /no room: its LUKS header has \d+ bytes free/);
  });

  it('can enrol and rotate the largest ebox that it lets in', async () => {
    const volume = resolveVolume(luksImage());
    let size = 4200;
    while (
      await volume.checkRoom(size).then(
        () => false,
        () => true,
      )
    )
      size -= 3;
    expect(size).toBeGreaterThan(3800);
    // All slashes in base64, which some JSON writers escape.
    await enrol(volume, PASSPHRASE, { ebox: Buffer.alloc(size, 0xff), key: FIRST.key });
    await enrol(volume, FIRST.key, { ebox: Buffer.alloc(size, 0xff), key: SECOND.key });
    expect(await volume.accepts(SECOND.key)).toBe(true);
  });

  it('refuses a volume in the middle of a re-encryption', async () => {
    const path = luksImage();
    cryptsetup(
      ['reencrypt', '--init-only', '--force-offline-reencrypt', ...CHEAP_KDF, '--key-file=-', path],
      PASSPHRASE,
    );
    await refused(resolveVolume(path).checkRoom(FIRST.ebox.length), 'VolumeBusy', /reencrypt/);
  });
});

describeNeeding(['cryptsetup', 'blkid'], 'a damaged LUKS2 header', () => {
  async function beforeAndAfterStaging() {
    const path = luksImage();
    await enrol(resolveVolume(path), PASSPHRASE, FIRST);
    const before = saveImage(path);
    await resolveVolume(path).stage(SECOND.ebox, FIRST.key);
    return [before, saveImage(path)];
  }

  it('is read as cryptsetup reads it when a write was torn, and is not repaired by looking', async () => {
    const [before, after] = await beforeAndAfterStaging();
    const spliced = (first, at, second) => Buffer.concat([first.subarray(0, at), second.subarray(at)]);
    const cases = [
      [spliced(after, 4096, before), undefined],
      [spliced(after, COPY_BYTES, before), SECOND.ebox],
      [spliced(after, COPY_BYTES + 4096, before), SECOND.ebox],
      [spliced(before, COPY_BYTES, after), SECOND.ebox],
      [spliced(Buffer.alloc(COPY_BYTES), COPY_BYTES, after), SECOND.ebox],
    ];
    for (const [bytes, staged] of cases) {
      const path = imageFile(bytes);
      expect(await resolveVolume(path).inspect()).toMatchObject({ active: FIRST.ebox, staged });
      expect(saveImage(path).equals(bytes)).toBe(true);
      expect(Object.keys(luksMetadata(path).tokens)).toHaveLength(staged ? 2 : 1);
    }
  });

  it('gives the right eboxes or none, and is never blank, whichever bytes change', async () => {
    const header = (await beforeAndAfterStaging())[1].subarray(0, 2 * COPY_BYTES);
    const path = imageFile();
    const offset = fc.oneof(fc.nat(511), fc.nat(COPY_BYTES - 1));
    const change = fc.tuple(fc.nat(1), offset, fc.integer({ min: 1, max: 255 }));
    const outcomes = new Set();
    await fc.assert(
      fc.asyncProperty(fc.array(change, { minLength: 1, maxLength: 3 }), async (changes) => {
        const bytes = Buffer.from(header);
        for (const [copy, at, bits] of changes) bytes[copy * COPY_BYTES + at] ^= bits;
        restoreImage(path, bytes);
        const { contents, active, staged } = await resolveVolume(path).inspect();
        outcomes.add(contents);
        if (contents !== 'other') expect([active, staged]).toEqual([FIRST.ebox, SECOND.ebox]);
      }),
    );
    expect([...outcomes].sort()).toEqual(['encrypted', 'other']);
  });

  it.each([
    [{ ebox: 'not base64!' }, 'DamagedEbox'],
    [{ ebox: 7 }, 'DamagedEbox'],
    [{ state: 'lost' }, 'DamagedEbox'],
    [{ version: 2 }, 'UnsupportedVersion'],
  ])('reports a token with %j', async (changes, code) => {
    const path = luksImage();
    addLuksToken(path, 0, ourToken(changes));
    await refused(resolveVolume(path).inspect(), code);
  });

  it("will not guess which of a token's two slots is ours", async () => {
    const path = luksImage();
    addLuksSlot(path, 1, FIRST.key);
    addLuksToken(path, 0, ourToken({ keyslots: ['0', '1'] }));
    await refused(resolveVolume(path).forget(), 'DamagedEbox', /several key slots/);
    expect(luksAccepts(path, PASSPHRASE)).toBe(true);
  });

  it('still gives the active ebox when the others are damaged', async () => {
    const path = luksImage();
    addLuksToken(path, 0, ourToken({}));
    addLuksToken(path, 1, { type: 'ebox', keyslots: [], ebox: '?' });
    addLuksToken(path, 2, ourToken({ state: 'staged', ebox: '?' }));
    expect(await resolveVolume(path).inspect()).toMatchObject({
      active: FIRST.ebox,
      staged: undefined,
      foreign: [],
    });
  });
});
