import {
  closeSync,
  mkdirSync,
  openSync,
  readFileSync,
  realpathSync,
  statSync,
  symlinkSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { parseCrypttab } from '../../../src/volume/luks/crypttab.js';
import { LuksVolume } from '../../../src/volume/luks/luks-volume.js';
import { resolveVolume } from '../../../src/volume/resolve.js';
import { runCommand } from '../../../src/volume/runner.js';
import { CHEAP_KDF, cryptsetup, imageFile, luksImage, PASSPHRASE } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { succeed } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { recordingRunner } from '../../support/volume-cuts.js';
import { enrol, FIRST, refused, SECOND } from '../sealed.js';

const MIB = 1024 * 1024;
const inspect = (path) => resolveVolume(path).inspect();

function imageWith(bytes, offset, size) {
  const path = imageFile(Buffer.alloc(0), size);
  const file = openSync(path, 'r+');
  writeSync(file, bytes, 0, bytes.length, offset);
  closeSync(file);
  return path;
}

function folderWith(files) {
  const root = scratchFolder();
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), `${text}\n`);
  }
  return root;
}

describeNeeding(['cryptsetup', 'blkid', 'mkfs.ext4'], 'what a device holds', () => {
  it.each([
    ['one byte in the middle of a small image', 1, 10 * MIB + 7, 20 * MIB],
    ['the last byte of a large one', 1, 4096 * MIB + 2, 4096 * MIB + 3],
    ['a stretch in the middle of a large one', 5 * MIB, 500 * MIB, 1024 * MIB],
  ])('takes %s for data', async (_, length, offset, size) => {
    expect(await inspect(imageWith(Buffer.alloc(length, 1), offset, size))).toMatchObject({
      contents: 'other',
      description: 'data of an unknown kind',
    });
    expect((await inspect(imageFile(Buffer.alloc(0), size))).contents).toBe('blank');
  });

  it('names a file system and LUKS1, and stages on neither', async () => {
    const [ext4, luks1] = [imageFile(), imageFile()];
    await succeed('mkfs.ext4', ['-q', ext4]);
    cryptsetup(['luksFormat', '--type=luks1', ...CHEAP_KDF, '--key-file=-', luks1], PASSPHRASE);
    for (const [path, description] of [
      [ext4, /a file system \(ext4\)/],
      [luks1, /LUKS1/],
    ]) {
      const before = readFileSync(path);
      expect(await inspect(path)).toMatchObject({
        contents: 'other',
        description: expect.stringMatching(description),
      });
      await refused(resolveVolume(path).stage(FIRST.ebox, PASSPHRASE), 'NotEncrypted', description);
      await resolveVolume(path).forget();
      expect(readFileSync(path).equals(before)).toBe(true);
    }
  });

  it('never reads a finished format as blank, even with its token and slot gone', async () => {
    const path = imageFile();
    await resolveVolume(path).format(FIRST);
    cryptsetup(['token', 'remove', '--token-id=0', path]);
    expect((await inspect(path)).contents).toBe('encrypted');
    cryptsetup(['luksKillSlot', path, '0']);
    expect((await inspect(path)).contents).toBe('encrypted');
  });

  it('refuses what is missing or is not a device', async () => {
    await refused(inspect(join(scratchFolder(), 'absent')), 'VolumeNotFound');
    await refused(resolveVolume(join(scratchFolder(), 'absent')).format(FIRST), 'VolumeNotFound');
    await refused(inspect(scratchFolder()), 'BadVolume');
  });

  it('refuses to format a device that is too small or in use, or with too large an ebox', async () => {
    const small = imageFile(Buffer.alloc(0), 16 * MIB);
    await refused(resolveVolume(small).format(FIRST), 'VolumeFull', /16777216 bytes/);
    expect(statSync(small).blocks).toBe(0);
    const path = imageFile();
    await refused(resolveVolume(path).checkRoom(100_000), 'VolumeFull');
    const sysfs = folderWith({ 'block/loop3/loop/backing_file': realpathSync(path) });
    await refused(new LuksVolume(path, runCommand, { sysfs }).format(FIRST), 'VolumeBusy');
    expect(statSync(path).blocks).toBe(0);
  });
});

describeNeeding(['cryptsetup'], 'mapping a LUKS2 volume', () => {
  let path;
  let uuid;

  beforeAll(async () => {
    path = luksImage();
    uuid = cryptsetup(['luksUUID', path]).trim();
    await enrol(resolveVolume(path), PASSPHRASE, FIRST);
  });

  /** The real cryptsetup reads the whole command line and checks the key, but maps nothing. */
  function unmapped(crypttab, sysfs = {}) {
    const run = recordingRunner((command) =>
      runCommand({ ...command, args: ['--test-passphrase', ...command.args] }),
    );
    const system = {
      crypttab: join(folderWith(crypttab ? { crypttab } : {}), 'crypttab'),
      sysfs: folderWith(sysfs),
    };
    return { volume: new LuksVolume(path, run, system), commands: run.commands };
  }

  async function openedWith(crypttab) {
    const { volume, commands } = unmapped(crypttab);
    await volume.open(FIRST.key);
    expect(commands).toMatchObject([{ program: 'cryptsetup', input: FIRST.key }]);
    return commands[0].args.slice(commands[0].args.indexOf('--key-slot=1') + 1);
  }

  it('names it by its UUID unless crypttab lists it', async () => {
    expect(await openedWith(undefined)).toEqual(['--', path, `luks-${uuid}`]);
    expect(await openedWith(`other ${luksImage()} none discard`)).toEqual(['--', path, `luks-${uuid}`]);
  });

  it('maps it read-only when asked', async () => {
    const { volume, commands } = unmapped(undefined);
    await volume.open(FIRST.key, { readOnly: true });
    expect(commands[0].args).toContain('--readonly');
  });

  it("takes crypttab's name and options, by UUID or by any path", async () => {
    expect(
      await openedWith(`\ufeff# disks\r\ndata\tUUID="${uuid.toUpperCase()}" none luks,discard,readonly\r`),
    ).toEqual(['--allow-discards', '--readonly', '--', path, 'data']);
    const link = join(scratchFolder(), 'link');
    symlinkSync(path, link);
    expect(await openedWith(`linked ${link} - no-read-workqueue`)).toEqual([
      '--perf-no_read_workqueue',
      '--',
      path,
      'linked',
    ]);
  });

  it('refuses a wrong key', () => refused(unmapped(undefined).volume.open(SECOND.key), 'WrongKey'));

  it('sees a mapping under any name, but not that of a cloned disk', async () => {
    const mapping = {
      'block/loop0/loop/backing_file': realpathSync(path),
      'block/dm-1/dm/uuid': `CRYPT-LUKS2-${uuid.replaceAll('-', '')}-anything`,
    };
    expect(await unmapped(undefined, mapping).volume.isOpen()).toBe(false);
    const { volume, commands } = unmapped(undefined, {
      ...mapping,
      'block/loop0/holders/dm-0': '',
      'block/dm-0/holders/dm-1': '',
    });
    expect(await volume.isOpen()).toBe(true);
    await volume.open(FIRST.key);
    expect(commands).toEqual([]);
  });

  it('says so when the kernel has no device-mapper', async () => {
    // As cryptsetup 2.6.1 printed it on such a kernel.
    const stderr =
      'Cannot initialize device-mapper. Is dm_mod kernel module loaded?\nCannot use device data, name is invalid or still in use.\n';
    const system = { crypttab: join(scratchFolder(), 'none') };
    const volume = new LuksVolume(path, async () => ({ code: 1, stdout: '', stderr }), system);
    await refused(volume.open(FIRST.key), 'NoDeviceMapper', /this kernel has no device-mapper$/);
  });
});

describe('parseCrypttab', () => {
  it('reads two to four fields, and skips comments and lines with no device', () => {
    expect(
      parseCrypttab('  # a b\n\nalone\na /dev/a\n b  LABEL=my\\040disk /etc/key luks,tries=1\nc /dev/c - -'),
    ).toEqual([
      { name: 'a', device: '/dev/a', keyFile: undefined, options: [] },
      { name: 'b', device: 'LABEL=my disk', keyFile: '/etc/key', options: ['luks', 'tries=1'] },
      { name: 'c', device: '/dev/c', keyFile: undefined, options: [] },
    ]);
  });
});
