import { rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { Crypttab, KEY_SOCKET } from '../../../src/agent/boot/crypttab.js';
import { discoverLuks } from '../../../src/volume/luks/discover.js';
import { LuksVolume } from '../../../src/volume/luks/luks-volume.js';
import { enrolledHeader, recordedMachine } from '../../support/block-devices.js';
import { describeNeeding } from '../../support/needs.js';
import { imageFile } from '../../support/luks.js';
import { FIRST, refused } from '../sealed.js';

const uuid = (digit) => `0000000${digit}-0000-4000-8000-000000000000`;
const link = (digit) => `/dev/disk/by-uuid/${uuid(digit)}`;
const lv = (name) => `/dev/mapper/my--vg-${name}`;
const [RAID, THIN, STOPPED_ARRAY, CLONED] = [1, 3, 8, 9];
const CLONES = ['/dev/vdk1', '/dev/vdl1'];

/** `volumes` has the code of each one's trouble, or "ok". */
async function survey(machine) {
  const { volumes, copies } = await discoverLuks(machine.run, machine.paths);
  const pathOf = ({ name }) => machine.plain(name).replace('luks:', '');
  const states = volumes.map((volume) =>
    volume.inspect().then(
      () => 'ok',
      ({ code }) => code,
    ),
  );
  expect(new Set(volumes.map(pathOf)).size).toBe(volumes.length);
  return {
    volumes: Object.fromEntries(
      (await Promise.all(states)).map((state, index) => [pathOf(volumes[index]), state]),
    ),
    copies: Object.fromEntries(copies.map((copy) => [pathOf(copy), machine.plain(copy.description)])),
  };
}

const volumeOn = (machine, path) => new LuksVolume(machine.moved(path), machine.run, machine.paths);
const among = (found, paths) => paths.filter((path) => path in found);

function pointLink(machine, digit, target) {
  rmSync(machine.moved(link(digit)), { force: true });
  symlinkSync(machine.moved(target), machine.moved(link(digit)));
}

describeNeeding(['cryptsetup'], 'copies of a LUKS volume', () => {
  it('finds the top of each stack, and lists the rest as copies', async () => {
    const { volumes, copies } = await survey(recordedMachine('closed'));
    const sound = [
      ...['raid', 'mirror', 'thin', 'cached', 'checked'].map(lv),
      ...['/dev/md0', '/dev/md1', '/dev/md3p1', '/dev/mapper/35000c50015ea71ac', '/dev/vdn'],
    ];
    expect(volumes).toEqual({
      ...Object.fromEntries(sound.map((path) => [path, 'ok'])),
      [link(STOPPED_ARRAY)]: 'OnlyCopies',
      [link(CLONED)]: 'AmbiguousVolume',
    });
    expect(Object.keys(copies)).toHaveLength(24);
    expect(copies).toMatchObject({
      [lv('raid_rimage_0')]: 'an inner part of an LVM volume',
      [lv('mirror_mimage_1')]: 'an inner part of an LVM volume',
      [lv('checked_rimage_0_iorig')]: 'an inner part of an LVM volume',
      [lv('rw')]: 'an LVM snapshot',
      [lv('ro')]: 'an LVM snapshot',
      [lv('thin--rw')]: `a thin LVM snapshot of ${lv('thin')}`,
      [lv('thin--ro')]: `a thin LVM snapshot of ${lv('thin')}`,
      '/dev/vdc': 'a part of /dev/md0',
      '/dev/vde': 'a part of /dev/md1',
      '/dev/vdg': expect.stringContaining('not set up'),
      '/dev/vdi1': 'a partition of a part of /dev/md3',
      '/dev/sdb': 'a path to /dev/mapper/35000c50015ea71ac',
      '/dev/vdk1': 'one of 2 clones',
    });
  });

  it('takes neither an open snapshot nor one whose origin is inactive for the volume', async () => {
    const thin = ['thin', 'thin--rw', 'thin--ro'].map(lv);
    expect(among((await survey(recordedMachine('open'))).volumes, thin)).toEqual([lv('thin')]);
    const { volumes } = await survey(recordedMachine('merging', [`thin ${link(THIN)} ${KEY_SOCKET}`]));
    expect(among(volumes, thin)).toEqual([]);
    expect(volumes[link(THIN)]).toBe('OnlyCopies');
    expect((await survey(recordedMachine('merging'))).volumes[link(THIN)]).toBe('OnlyCopies');
  });

  it('keeps sight of an origin while a snapshot merges into it', async () => {
    const { volumes } = await survey(recordedMachine('merging'));
    expect(among(volumes, ['raid', 'rw', 'ro'].map(lv))).toEqual([lv('raid')]);
  });

  it('takes a snapshot for a volume if crypttab gives it to kbm, or if it has a header of its own', async () => {
    const machine = recordedMachine('closed', [
      `old ${lv('rw')} ${KEY_SOCKET}`,
      `backup ${lv('ro')} /etc/key`,
    ]);
    writeFileSync(machine.moved(lv('thin--rw')), enrolledHeader(uuid('e')));
    const { volumes } = await survey(machine);
    const asked = ['raid', 'rw', 'ro', 'thin', 'thin--rw', 'thin--ro'].map(lv);
    expect(among(volumes, asked)).toEqual(['raid', 'rw', 'thin', 'thin--rw'].map(lv));
  });

  it('takes thin snapshots for clones without lvs', async () => {
    const machine = recordedMachine('closed');
    machine.missing.push('lvs');
    expect((await survey(machine)).volumes[link(THIN)]).toBe('AmbiguousVolume');
  });

  it.each([
    ['nothing', 'closed', [], []],
    ['its UUID', 'closed', [`data UUID=${uuid(CLONED)} ${KEY_SOCKET}`], []],
    [
      'a PARTUUID that was cloned too',
      'closed',
      [`data /dev/disk/by-partuuid/11111111-01 ${KEY_SOCKET}`],
      [],
    ],
    ['its path', 'closed', [`data /dev/vdl1 ${KEY_SOCKET}`], ['/dev/vdl1']],
    ['its path, with no key file', 'closed', ['data /dev/vdl1'], ['/dev/vdl1']],
    ['both paths', 'closed', CLONES.map((path, index) => `d${index} ${path} ${KEY_SOCKET}`), CLONES],
    ['its UUID, with both open', 'open', [`data UUID=${uuid(CLONED)} ${KEY_SOCKET}`], ['/dev/vdk1']],
    ['nothing, with both open', 'open', [], []],
    ['the path of one, with both open', 'open', [`data /dev/vdl1 ${KEY_SOCKET}`], ['/dev/vdl1']],
  ])('chooses among clones when crypttab has %s', async (_, recording, crypttab, chosen) => {
    const { volumes, copies } = await survey(recordedMachine(recording, crypttab));
    expect(among(volumes, CLONES)).toEqual(chosen);
    expect(among(copies, CLONES)).toEqual(CLONES.filter((path) => !chosen.includes(path)));
    const troubles = Object.values(volumes).filter((state) => state === 'AmbiguousVolume');
    expect(troubles).toHaveLength(chosen.length === 0 ? 1 : 0);
  });

  it('takes the one clone that is open for the volume', async () => {
    const machine = recordedMachine('open');
    rmSync(`${machine.paths.sysfs}/class/block/vdl1/holders`, { recursive: true });
    const { volumes, copies } = await survey(machine);
    expect([among(volumes, CLONES), copies['/dev/vdl1']]).toEqual([['/dev/vdk1'], 'a clone of /dev/vdk1']);
  });

  it('neither opens nor writes to clones that nothing tells apart', async () => {
    const machine = recordedMachine('closed');
    const found = (await discoverLuks(machine.run, machine.paths)).volumes;
    for (const volume of [
      found.find(({ name }) => name.endsWith(uuid(CLONED))),
      volumeOn(machine, link(CLONED)),
    ])
      for (const job of [() => volume.open(FIRST.key), () => volume.format(FIRST), () => volume.forget()])
        await refused(job(), 'AmbiguousVolume', /vdk1 and .*vdl1 have the same LUKS UUID/);
    expect(machine.opened).toEqual([]);
  });

  it('opens the volume by its UUID wherever the link points, and a copy under a name of its own', async () => {
    const machine = recordedMachine('closed', [`thin UUID=${uuid(THIN)} ${KEY_SOCKET}`]);
    pointLink(machine, THIN, lv('thin--ro'));
    for (const path of [link(THIN), lv('thin--ro')]) await volumeOn(machine, path).open(FIRST.key);
    expect(machine.opened).toEqual([
      [lv('thin'), 'thin'],
      [lv('thin--ro'), `luks-${uuid(THIN)}-dm-20`],
    ]);
  });

  it("does not give an image of a disk that disk's name", async () => {
    const machine = recordedMachine('closed', [`thin ${link(THIN)} ${KEY_SOCKET}`]);
    const image = imageFile(enrolledHeader(uuid(THIN)));
    await new LuksVolume(image, machine.run, machine.paths).open(FIRST.key);
    expect(machine.opened).toEqual([[image, `luks-${uuid(THIN)}-image`]]);
  });

  it.each([
    [THIN, 'thin', 'thin--ro'],
    [RAID, 'raid', 'rw'],
  ])('has no key for systemd while link %i of %s points at %s', async (digit, origin, snapshot) => {
    const machine = recordedMachine('closed', [`data ${link(digit)} ${KEY_SOCKET}`]);
    const [{ volume }] = await new Crypttab(
      machine.paths.crypttab,
      machine.run,
      machine.paths.sysfs,
    ).volumes();
    pointLink(machine, digit, lv(snapshot));
    await refused(volume.inspect(), 'AmbiguousVolume', /points at .* which is .*LVM snapshot/);
    pointLink(machine, digit, lv(origin));
    expect((await volume.inspect()).active).toBeDefined();
  });
});

describeNeeding(['cryptsetup'], 'a LUKS volume in trouble', () => {
  it('stays in sight when crypttab gives it to kbm and it is missing', async () => {
    const lines = [
      `gone UUID=${uuid('f')} ${KEY_SOCKET} nofail`,
      `lost /dev/sdz ${KEY_SOCKET}`,
      'theirs /dev/sdy',
    ];
    const { volumes } = await survey(recordedMachine('closed', lines));
    expect(volumes).toMatchObject({ [link('f')]: 'VolumeNotFound', '/dev/sdz': 'VolumeNotFound' });
    expect(volumes).not.toHaveProperty(['/dev/sdy']);
  });

  it('stays in sight when its header is damaged or cannot be read, unlike LUKS1', async () => {
    const machine = recordedMachine('closed');
    const damaged = Buffer.from(enrolledHeader(uuid(2))).fill(0, 4096);
    writeFileSync(machine.moved(lv('mirror')), damaged);
    writeFileSync(machine.moved(lv('checked')), Buffer.from(damaged).fill(1, 7, 8));
    // Reading the start of this file gives EIO, as a failed disk does.
    rmSync(machine.moved(lv('cached')));
    symlinkSync('/proc/self/mem', machine.moved(lv('cached')));
    const { volumes } = await survey(machine);
    expect(volumes[lv('cached')]).toBe('VolumeUnreadable');
    expect(among(volumes, ['mirror', 'checked'].map(lv))).toEqual([lv('mirror')]);
    expect((await volumeOn(machine, lv('mirror')).inspect()).description).toBe('a damaged LUKS2 header');
  });

  it.each(['lsblk', 'blkid'])('stays in sight without %s, and is not touched', async (program) => {
    const machine = recordedMachine('closed');
    machine.missing.push(program);
    const { volumes } = await survey(machine);
    expect(volumes['/dev/md0']).toBe('ProgramMissing');
    expect(new Set(Object.values(volumes))).toEqual(new Set(['ProgramMissing']));
  });
});
