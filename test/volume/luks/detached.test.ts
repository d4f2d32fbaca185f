import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { Crypttab, KEY_SOCKET } from '../../../src/agent/boot/crypttab.js';
import { discoverLuks } from '../../../src/volume/luks/discover.js';
import { LuksVolume } from '../../../src/volume/luks/luks-volume.js';
import { runCommand } from '../../../src/volume/runner.js';
import { isSameVolume } from '../../../src/volume/same.js';
import { detachedHeader, imageFile, luksAccepts, PASSPHRASE } from '../../support/luks.js';
import { describeNeeding } from '../../support/needs.js';
import { scratchFolder } from '../../support/scratch.js';
import { recordingRunner } from '../../support/volume-cuts.js';
import { enrol, FIRST, refused, SECOND } from '../sealed.js';

function machine(lineFor = (data, header) => `vault ${data} ${KEY_SOCKET} luks,header=${header}`) {
  const [data, header, folder] = [imageFile(), detachedHeader(), scratchFolder()];
  const paths = { crypttab: join(folder, 'crypttab'), sysfs: folder };
  writeFileSync(paths.crypttab, lineFor(data, header));
  const blockdevices = [];
  // The real cryptsetup reads the whole command line and checks the key, but maps nothing.
  const run = recordingRunner(async (command) => {
    if (command.program === 'lsblk') return { code: 0, stdout: JSON.stringify({ blockdevices }), stderr: '' };
    const more = command.args[0] === 'open' ? ['--test-passphrase'] : [];
    return runCommand({ ...command, args: [...more, ...command.args] });
  });
  return {
    data,
    header,
    paths,
    run,
    blockdevices,
    volume: (path) => new LuksVolume(path, run, paths),
    found: async () => (await discoverLuks(run, paths)).volumes,
  };
}

const isAllZero = (path) => readFileSync(path).equals(Buffer.alloc(20 * 1024 * 1024));

describeNeeding(['cryptsetup', 'blkid'], 'a detached header', () => {
  it('is enrolled, rotated and forgotten by either path, and the data is never written', async () => {
    const { data, header, volume } = machine();
    await enrol(volume(data), PASSPHRASE, FIRST);
    await enrol(volume(header), FIRST.key, SECOND);
    expect((await volume(data).inspect()).active).toEqual(SECOND.ebox);
    expect([FIRST.key, SECOND.key].map((key) => luksAccepts(header, key))).toEqual([false, true]);
    expect(await isSameVolume(volume(data), volume(header))).toBe(true);
    await volume(data).forget();
    expect([SECOND.key, PASSPHRASE].map((key) => luksAccepts(header, key))).toEqual([false, true]);
    expect(isAllZero(data)).toBe(true);
  });

  it('maps the data, and sees the mapping there', async () => {
    const { data, header, volume, run, paths } = machine();
    await volume(header).open(PASSPHRASE);
    expect(run.commands.at(-1).args.slice(-4)).toEqual([`--header=${header}`, '--', data, 'vault']);
    expect(await volume(header).isOpen()).toBe(false);
    const uuid = readFileSync(header).toString('latin1', 168, 204).replaceAll('-', '');
    for (const folder of ['loop0/loop', 'loop0/holders/dm-0', 'dm-0/dm'])
      mkdirSync(join(paths.sysfs, 'block', folder), { recursive: true });
    writeFileSync(join(paths.sysfs, 'block/loop0/loop/backing_file'), data);
    writeFileSync(join(paths.sysfs, 'block/dm-0/dm/uuid'), `CRYPT-LUKS2-${uuid}-vault`);
    expect(await volume(header).isOpen()).toBe(true);
  });

  it('is found once under the name of its data, by the search and by the key socket', async () => {
    const { data, header, volume, found, blockdevices, paths } = machine();
    await enrol(volume(data), PASSPHRASE, FIRST);
    expect((await found()).map(({ name }) => name)).toEqual([`luks:${data}`]);
    blockdevices.push({ path: header, kname: 'sdb', fstype: 'crypto_LUKS' });
    expect((await found()).map(({ name }) => name)).toEqual([`luks:${data}`]);
    const crypttab = new Crypttab(paths.crypttab);
    expect((await (await crypttab.volumes())[0].volume.inspect()).active).toEqual(FIRST.ebox);
    for (const path of [data, header]) expect((await crypttab.entryFor(volume(path))).name).toBe('vault');
  });

  it('is found under another key file only once it is enrolled', async () => {
    const { data, volume, found } = machine((data, header) => `vault ${data} none header=${header}`);
    expect(await found()).toEqual([]);
    await enrol(volume(data), PASSPHRASE, FIRST);
    expect(await found()).toHaveLength(1);
  });

  it('is never formatted, nor is its data, even when the header is lost or wiped', async () => {
    const { data, header, volume } = machine();
    for (const path of [data, header]) await refused(volume(path).format(FIRST), 'DetachedHeader');
    expect(luksAccepts(header, PASSPHRASE)).toBe(true);
    writeFileSync(header, '');
    await refused(volume(data).format(FIRST), 'DetachedHeader');
    rmSync(header);
    await refused(volume(data).inspect(), 'VolumeNotFound', /the header that .* gives "vault" is not at/);
    await refused(volume(data).format(FIRST), 'VolumeNotFound');
    expect(isAllZero(data)).toBe(true);
  });

  it('does not pass for the volume when the data is missing, or when no line says where it is', async () => {
    const listed = machine();
    rmSync(listed.data);
    await refused(listed.volume(listed.header).inspect(), 'VolumeNotFound');
    const unlisted = machine(() => '');
    await refused(unlisted.volume(unlisted.header).open(PASSPHRASE), 'DetachedHeader');
  });

  it.each(['/vault.hdr:LABEL=stick', '/vault.hdr:/dev/sdc1', 'vault.hdr', ''])(
    'refuses header=%s',
    async (value) => {
      const { data, volume } = machine((data) => `vault ${data} ${KEY_SOCKET} header=${value}`);
      await refused(volume(data).format(FIRST), 'BadVolume', /not a plain path/);
    },
  );

  it('is found through a link to the data', async () => {
    const { data, volume } = machine();
    symlinkSync(data, `${data}.link`);
    expect((await volume(`${data}.link`).inspect()).contents).toBe('encrypted');
  });
});
