import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect } from 'vitest';
import { FileVolume } from '../../src/volume/file-volume.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { runCommand } from '../../src/volume/runner.js';
import {
  imageFile,
  luksAccepts,
  luksImage,
  luksMetadata,
  PASSPHRASE,
  restoreImage,
  saveImage,
} from '../support/luks.js';
import { describeNeeding } from '../support/needs.js';
import { scratchFolder } from '../support/scratch.js';
import { cutAt, cuttingFiles, cuttingRunner } from '../support/volume-cuts.js';
import { describeOnZfs } from '../support/zfs-system.js';
import { volumeContract } from './contract.js';

const base64 = (sealed) => sealed?.ebox.toString('base64');

const luksMedium = (path) => ({
  volume: (cutter = cutAt()) => resolveVolume(path, cuttingRunner(runCommand, cutter)),
  save: () => saveImage(path),
  restore: (saved) => restoreImage(path, saved),
  expectOnly({ active, staged, hasOwner }) {
    const { keyslots, tokens } = luksMetadata(path);
    const found = Object.values(tokens);
    expect(found.map(({ ebox }) => ebox).sort()).toEqual([active, staged].filter(Boolean).map(base64).sort());
    const bound = found.find(({ ebox }) => ebox === base64(active))?.keyslots ?? [];
    expect(Object.keys(keyslots).sort()).toEqual([...(hasOwner ? ['0'] : []), ...bound]);
    if (active) expect(luksAccepts(path, active.key)).toBe(true);
  },
});

describeNeeding(['cryptsetup', 'blkid'], 'the volume contract on LUKS2', () =>
  volumeContract({
    blank: () => luksMedium(imageFile()),
    existing: () => luksMedium(luksImage()),
    ownerKey: PASSPHRASE,
    keepsOwnerKey: true,
    hasKeys: true,
  }),
);

function zfsMedium({ run, zfs, zpool, save, restore }, passphrase?) {
  zpool('create tank /dev/vda');
  if (passphrase) zfs('create -o encryption=on -o keyformat=passphrase tank/data', passphrase);
  const names = 'com.joyent.kbm:ebox,com.joyent.kbm:stagedebox,kbm:activating,kbm:live';
  return {
    volume: (cutter = cutAt()) => resolveVolume('zfs:tank/data', cuttingRunner(run, cutter)),
    save,
    restore,
    expectOnly({ active, staged }) {
      const values = zfs(`get -H -o value ${names},keyformat,keylocation tank/data`).split('\n');
      expect(values.slice(0, 4)).toEqual([base64(active) ?? '-', base64(staged) ?? '-', '-', '-']);
      if (!active) return;
      expect(values.slice(4, 6)).toEqual(['raw', 'prompt']);
      zfs('load-key -n tank/data', active.key);
    },
  };
}

describeOnZfs('the volume contract', (newZfs) =>
  volumeContract({
    blank: () => zfsMedium(newZfs()),
    existing: () => zfsMedium(newZfs(), PASSPHRASE),
    ownerKey: PASSPHRASE,
    keepsOwnerKey: false,
    hasKeys: true,
  }),
);

function fileMedium() {
  const folder = scratchFolder();
  const save = () =>
    Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name), 'utf8')]));
  return {
    volume: (cutter = cutAt()) => new FileVolume(join(folder, 'key'), cuttingFiles(cutter)),
    save,
    restore(saved) {
      for (const name of readdirSync(folder)) rmSync(join(folder, name));
      for (const [name, text] of Object.entries(saved)) writeFileSync(join(folder, name), text);
    },
    expectOnly({ active, staged }) {
      const unwrapped = Object.entries(save()).map(([name, text]) => [name, text.replaceAll('\n', '')]);
      expect(Object.fromEntries(unwrapped)).toEqual({ key: base64(active), 'key.staged': base64(staged) });
    },
  };
}

describe('the volume contract on a file', () =>
  volumeContract({
    blank: fileMedium,
    existing: fileMedium,
    ownerKey: PASSPHRASE,
    keepsOwnerKey: false,
    hasKeys: false,
  }));
