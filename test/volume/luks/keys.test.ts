import { writeFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { runCommand } from '../../../src/volume/runner.js';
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
import { cutAt, cuttingRunner, PowerCut, recordingRunner } from '../../support/volume-cuts.js';
import { enrol, FIRST, refused, SECOND, THIRD } from '../sealed.js';

const THEIRS = Buffer.from('an administrator');
/** Cut points in `activate`. */
const AFTER = { plan: 1, slot: 3, promotion: 7 };

async function cutActivation(point) {
  const path = luksImage();
  const volume = resolveVolume(path);
  await enrol(volume, PASSPHRASE, FIRST);
  await volume.stage(SECOND.ebox, FIRST.key);
  const cut = resolveVolume(path, cuttingRunner(runCommand, cutAt(point)));
  await expect(cut.activate(FIRST.key, SECOND.key)).rejects.toThrow(PowerCut);
  return { path, volume };
}

describeNeeding(['cryptsetup', 'blkid'], 'LUKS2 key slots and tokens', () => {
  it('writes a versioned token bound to one cheap slot, in a large header', async () => {
    const path = imageFile();
    await resolveVolume(path).format(FIRST);
    const { tokens, keyslots, config } = luksMetadata(path);
    const ebox = FIRST.ebox.toString('base64');
    expect(tokens).toEqual({
      0: { type: 'kbm-ebox', version: 1, keyslots: ['0'], state: 'active', generation: 1, ebox },
    });
    expect(keyslots[0].kdf).toMatchObject({ type: 'pbkdf2', iterations: 1000 });
    expect(config.json_size).toBe(String(252 * 1024));
    expect(cryptsetup(['luksDump', path])).toContain('(no subsystem)');
  });

  it("leaves others' slots and tokens as they were, from enrolment to forget, and keeps keys out of argv", async () => {
    const path = luksImage();
    addLuksSlot(path, 2, THEIRS);
    addLuksToken(path, 0, { type: 'clevis', keyslots: ['2'], jwe: {} });
    const before = luksMetadata(path);
    const run = recordingRunner(runCommand);
    const volume = resolveVolume(path, run);
    await enrol(volume, THEIRS, FIRST);
    await enrol(volume, FIRST.key, SECOND);
    expect([FIRST.key, SECOND.key].map((key) => luksAccepts(path, key))).toEqual([false, true]);
    expect(await volume.otherWaysIn()).toEqual(['key slot 0', 'key slot 2']);
    await volume.forget();
    expect(luksMetadata(path)).toEqual(before);
    expect([PASSPHRASE, THEIRS, SECOND.key].map((key) => luksAccepts(path, key))).toEqual([
      true,
      true,
      false,
    ]);
    const argv = run.commands.flatMap(({ args }) => args).join(' ');
    for (const key of [THEIRS, FIRST.key, SECOND.key])
      for (const encoding of ['utf8', 'hex', 'base64'] as const)
        expect(argv).not.toContain(key.toString(encoding));
  });

  it.each([
    ['8 MiB, with NULs and line feeds', Buffer.alloc(8 * 1024 * 1024, 'key\n\0')],
    ['one line feed', Buffer.from('\n')],
    ['Latin-1 text', Buffer.from('na\xefve', 'latin1')],
    ['nothing', Buffer.alloc(0)],
  ])('enrols with a key of %s, in a slot that cryptsetup is told to ignore', async (_, key) => {
    const path = luksImage();
    writeFileSync(`${path}.key`, key);
    cryptsetup(['luksAddKey', ...CHEAP_KDF, '--key-file=-', path, `${path}.key`], PASSPHRASE);
    cryptsetup(['config', '--priority=ignore', '--key-slot=1', path]);
    const volume = resolveVolume(path);
    expect(await volume.accepts(key.length > 0 ? key.subarray(0, -1) : Buffer.from('\n'))).toBe(false);
    await enrol(volume, key, FIRST);
    expect(luksAccepts(path, FIRST.key)).toBe(true);
  });

  it.each(['2.4.3', '2.5.0'])('writes nothing with cryptsetup %s, and still tests keys', async (version) => {
    const [path, blank] = [luksImage(), imageFile()];
    await enrol(resolveVolume(path), PASSPHRASE, FIRST);
    await resolveVolume(path).stage(SECOND.ebox, FIRST.key);
    const run = recordingRunner(async (command) =>
      command.args[0] === '--version'
        ? { code: 0, stdout: `cryptsetup ${version}\n`, stderr: '' }
        : runCommand(command),
    );
    const [volume, fresh] = [resolveVolume(path, run), resolveVolume(blank, run)];
    for (const job of [
      () => fresh.checkFormat(1000),
      () => fresh.format(FIRST),
      () => volume.checkRoom(1000),
      () => volume.stage(THIRD.ebox, FIRST.key),
      () => volume.activate(FIRST.key, SECOND.key),
      () => volume.unstage(FIRST.key),
      () => volume.forget(),
    ])
      await refused(job(), 'ProgramTooOld', new RegExp(`^cryptsetup ${version} `));
    expect(run.commands.filter(({ writes }) => writes)).toEqual([]);
    expect(await volume.accepts(FIRST.key)).toBe(true);
  });

  it.each([
    ['activate', (volume) => volume.activate(FIRST.key, SECOND.key), 3],
    ['unstage', (volume) => volume.unstage(FIRST.key), 3],
    ['tidy', (volume) => volume.tidy(FIRST.key), 3],
    ['forget', (volume) => volume.forget(), 2],
  ])(
    '%s spares a slot that somebody added, after a cut, with the number we had planned',
    async (_, job, slots) => {
      const { path, volume } = await cutActivation(AFTER.plan);
      const { slot } = luksMetadata(path).tokens[1].planned;
      addLuksSlot(path, slot, THEIRS, [...CHEAP_KDF, '--hash=sha512']);
      await job(volume);
      expect(luksAccepts(path, THEIRS)).toBe(true);
      const { keyslots, tokens } = luksMetadata(path);
      expect(Object.keys(keyslots)).toHaveLength(slots);
      expect(Object.values(tokens).flatMap((token) => token.keyslots)).not.toContain(String(slot));
    },
  );

  it('spares a slot that took the number of our old one', async () => {
    const { path, volume } = await cutActivation(AFTER.promotion);
    cryptsetup(['luksKillSlot', path, '1']);
    addLuksSlot(path, 1, THEIRS);
    await volume.tidy(SECOND.key);
    expect(luksAccepts(path, THEIRS)).toBe(true);
    expect(await volume.inspect()).toMatchObject({ active: SECOND.ebox, untidy: false });
  });

  it('replaces a staged slot that a cut left listed but wiped', async () => {
    const { path, volume } = await cutActivation(AFTER.slot);
    const offset = Number(luksMetadata(path).keyslots[2].area.offset);
    restoreImage(path, saveImage(path).fill(0, offset, offset + 4096));
    await refused(volume.activate(THIRD.key, SECOND.key), 'WrongKey');
    await volume.activate(FIRST.key, SECOND.key);
    expect([FIRST.key, SECOND.key].map((key) => luksAccepts(path, key))).toEqual([false, true]);
    expect(Object.keys(luksMetadata(path).keyslots)).toHaveLength(2);
  });

  it('keeps the old slot if the new one does not work', async () => {
    const path = luksImage();
    await enrol(resolveVolume(path), PASSPHRASE, FIRST);
    const garbling = (command) =>
      runCommand(command.args[0] === 'luksAddKey' ? { ...command, input: THIRD.key } : command);
    await refused(enrol(resolveVolume(path, garbling), FIRST.key, SECOND), 'WrongKey', /new key/);
    expect((await resolveVolume(path).inspect()).active).toEqual(FIRST.ebox);
    expect(luksAccepts(path, FIRST.key)).toBe(true);
  });

  it('inspects with no program, and tests our key with one run on our slot alone', async () => {
    const path = luksImage();
    await enrol(resolveVolume(path), PASSPHRASE, FIRST);
    const run = recordingRunner(runCommand);
    await resolveVolume(path, run).inspect();
    expect(await resolveVolume(path, run).accepts(FIRST.key)).toBe(true);
    expect(run.commands.map(({ args }) => args)).toEqual([
      expect.arrayContaining(['--key-slot=1', '--token-type=kbm-ebox']),
    ]);
    expect(luksMetadata(path).keyslots[1].priority).toBe(2);
  });

  it('does not take the passphrase of an unbound slot for a key', async () => {
    const path = luksImage();
    cryptsetup(['luksAddKey', '--unbound', '--key-size=256', ...CHEAP_KDF, path, '-'], THEIRS);
    expect(luksMetadata(path).keyslots).toHaveProperty('1');
    expect(await resolveVolume(path).accepts(THEIRS)).toBe(false);
    expect(await resolveVolume(path).otherWaysIn()).toEqual(['key slot 0']);
  });
});
